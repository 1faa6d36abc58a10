//! The SQL for what the core's hints tell the user to do.

use std::fmt;

use recon_core::terms::Term;

pub fn in_sql(term: Term<'_>, f: &mut fmt::Formatter<'_>) -> fmt::Result {
    f.write_str(match term {
        Term::Diff => "recon.diff()",
        Term::Sync => "recon.sync()",
        Term::Measure => "recon.measure()",
        Term::SketchOfTable => "recon.sketch_table()",
        Term::SketchOfVectors => "recon.sketch_agg()",
        Term::DecodeAgainstTable => "recon.decode(remote, 'table')",
        Term::MaxMemory => "recon.max_memory",
        Term::Name(name) => name,
        Term::Number(name, value) => return write!(f, "{name} => {value}"),
        Term::Flag(name, value) => return write!(f, "{name} => {value}"),
        Term::Text(name, value) => return write!(f, "{name} => '{}'", value.replace('\'', "''")),
    })
}
