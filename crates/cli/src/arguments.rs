//! The command line.

use std::path::PathBuf;

use clap::{Args, Parser, Subcommand};
use clap_complete::Shell;

use crate::options::{Format, Options};

const ABOUT: &str =
    "Compare and repair two drifted copies of a PostgreSQL table, with nothing installed on either server";

const EXAMPLES: &str = "\
Examples:
  robust-recon measure service=main service=copy items
  robust-recon diff service=main service=copy items --tolerance 0.01
  robust-recon sync service=main service=copy items --tolerance 0.01 --deletes

Exit status:
  0  equal, or repaired
  1  diff or a dry run found differences
  2  a failure";

const DIFF_EXAMPLES: &str = "\
Examples:
  robust-recon diff postgresql://db1/app postgresql://db2/app items \\
      --tolerance 0.01
  robust-recon diff service=main service=copy places --format csv \\
      --vector 'lon, lat WITHIN 25 sphere' > differences.csv";

const SYNC_EXAMPLES: &str = "\
Examples:
  robust-recon sync service=main service=copy items --tolerance 0.01 --dry-run
  robust-recon sync service=main service=copy --config recon.toml --deletes";

const MEASURE_EXAMPLES: &str = "\
Example:
  robust-recon measure service=main service=copy items --metric cosine";

#[derive(Parser)]
#[command(name = "robust-recon", version, about = ABOUT, after_help = EXAMPLES, max_term_width = 100)]
pub enum Invocation {
    #[command(flatten)]
    Run(Box<Command>),
    /// Print a script that completes this command in a shell
    #[command(after_help = "Example:\n  source <(robust-recon completions bash)")]
    Completions { shell: Shell },
}

#[derive(Subcommand)]
pub enum Command {
    /// List the rows that differ
    #[command(after_help = DIFF_EXAMPLES)]
    Diff {
        #[command(flatten)]
        common: Common,
    },
    /// Make the target's tables follow the source's, in one transaction
    #[command(after_help = SYNC_EXAMPLES)]
    Sync {
        #[command(flatten)]
        common: Common,
        #[command(flatten)]
        repair: Repair,
    },
    /// Show how far the copies of one table drift, and suggest a tolerance
    #[command(after_help = MEASURE_EXAMPLES)]
    Measure {
        #[command(flatten)]
        common: Common,
    },
}

#[derive(Args)]
pub struct Common {
    /// The remote side, as psql takes it: a URL, key=value pairs, or service=NAME
    pub source: String,
    /// The local side, and the only one that sync writes to
    pub target: String,
    /// The target's tables. With none, those of the configuration file
    #[arg(value_name = "TABLE")]
    pub tables: Vec<String>,

    /// How far apart two vectors may be and count as equal; 0 compares exactly
    #[arg(long, value_name = "X", allow_negative_numbers = true)]
    tolerance: Option<f64>,
    /// The columns that drift, as in 'embedding; lon, lat WITHIN 25 sphere'
    #[arg(long, value_name = "PARTS")]
    vector: Option<String>,
    /// l2, l1, cosine, hamming or sphere
    #[arg(long, value_name = "NAME")]
    metric: Option<String>,
    /// The columns that name a row, or '' for none [default: the primary key]
    #[arg(long, value_name = "COLUMNS")]
    key: Option<String>,
    /// Columns not to compare, as in 'id LOCAL, updated_at COPY'
    #[arg(long, value_name = "COLUMNS")]
    ignore: Option<String>,
    /// Take only the rows that meet this SQL condition
    #[arg(long, value_name = "SQL")]
    filter: Option<String>,
    /// The table's name on the source, if it has another there
    #[arg(long, value_name = "NAME")]
    source_table: Option<String>,
    /// Fix the random choices, to repeat a run
    #[arg(long, value_name = "N", allow_negative_numbers = true)]
    seed: Option<i64>,

    /// json is one object a line; csv is for diff alone [default: table]
    #[arg(long, help_heading = "Running")]
    format: Option<Format>,
    /// Print no progress, notices or summary
    #[arg(long, short, help_heading = "Running")]
    quiet: bool,
    /// A TOML file of options, for all tables and for each
    #[arg(long, value_name = "FILE", help_heading = "Running")]
    pub config: Option<PathBuf>,
    /// Seconds to wait for a silent server, beyond the time for its scan; 0 waits for ever [default: 60]
    #[arg(long, value_name = "S", help_heading = "Running")]
    timeout: Option<u64>,
    /// Megabytes to compare in; a table that needs more takes more scans [default: 512]
    #[arg(long, value_name = "MB", help_heading = "Running")]
    max_memory: Option<u32>,
}

#[derive(Args, Default)]
#[command(next_help_heading = "Repairing")]
pub struct Repair {
    /// Delete the rows that the source lacks
    #[arg(long)]
    deletes: bool,
    /// Leave out the rows that the target lacks
    #[arg(long)]
    no_inserts: bool,
    /// Leave changed rows as they are
    #[arg(long)]
    no_updates: bool,
    /// Say what would be written, and write nothing
    #[arg(long)]
    dry_run: bool,
    /// Refuse to write more rows than this to a table
    #[arg(long, value_name = "N", allow_negative_numbers = true)]
    max_changes: Option<i64>,
    /// Refuse to update or delete more than this share of a table, past 100 rows [default: 0.5]
    #[arg(long, value_name = "X", allow_negative_numbers = true)]
    max_fraction: Option<f64>,
}

impl Command {
    pub fn common(&self) -> &Common {
        let (Command::Diff { common } | Command::Sync { common, .. } | Command::Measure { common }) = self;
        common
    }

    pub fn options(&self) -> Options {
        let (common, none) = (self.common(), Repair::default());
        let repair = if let Command::Sync { repair, .. } = self { repair } else { &none };
        let given = |flag: bool| flag.then_some(true);
        Options {
            tolerance: common.tolerance,
            vector: common.vector.clone(),
            metric: common.metric.clone(),
            key: common.key.clone(),
            ignore: common.ignore.clone(),
            filter: common.filter.clone(),
            source_table: common.source_table.clone(),
            seed: common.seed,
            deletes: given(repair.deletes),
            no_inserts: given(repair.no_inserts),
            no_updates: given(repair.no_updates),
            max_changes: repair.max_changes,
            max_fraction: repair.max_fraction,
            dry_run: given(repair.dry_run),
            format: common.format,
            quiet: given(common.quiet),
            timeout: common.timeout,
            max_memory: common.max_memory,
        }
    }
}
