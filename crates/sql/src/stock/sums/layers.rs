//! Nested subqueries, each of which adds columns to the one below.
//!
//! The planner would put an expression in the place of each use of its column. `OFFSET 0` keeps it from that, so a
//! value is computed once however many lanes use it, and the plan may still be parallel. It also hides how many groups
//! there are, so the planner hashes them, and does not sort whole rows, which takes 3.5 times as long.
//!
//! Citus would run a subquery with an OFFSET on the coordinator. There a volatile column does the same job.

pub struct Layers {
    columns: Vec<Vec<String>>,
    count: usize,
    is_distributed: bool,
}

impl Layers {
    pub fn new(is_distributed: bool) -> Layers {
        Layers { columns: Vec::new(), count: 0, is_distributed }
    }

    /// Names an expression. One of level 0 reads the table's columns, and any other the names of lower levels.
    pub fn define(&mut self, level: usize, expression: impl AsRef<str>) -> String {
        self.count += 1;
        let name = format!("c{}", self.count);
        self.columns.resize(self.depth().max(level + 1), Vec::new());
        self.columns[level].push(format!("{} {name}", expression.as_ref()));
        name
    }

    /// The first level that can read every name so far.
    pub fn depth(&self) -> usize {
        self.columns.len()
    }

    /// An item for FROM that has all the names. `source` ends the innermost query.
    pub fn over(&self, source: &str) -> String {
        let mut levels = self.columns.iter().map(|columns| columns.join(","));
        let layer = |columns: &str, source: &str| match self.is_distributed {
            true => format!("(SELECT {columns},clock_timestamp(){source})s"),
            false => format!("(SELECT {columns} {source} OFFSET 0)s"),
        };
        let innermost = layer(&levels.next().unwrap_or_default(), source);
        let above = levels.filter(|columns| !columns.is_empty());
        above.fold(innermost, |below, columns| layer(&format!("*,{columns}"), &format!("FROM {below}")))
    }
}

/// Defines names that each read the ones before.
pub struct Chain<'a> {
    pub layers: &'a mut Layers,
    level: usize,
}

impl<'a> Chain<'a> {
    pub fn new(layers: &'a mut Layers) -> Chain<'a> {
        Chain { layers, level: 0 }
    }

    /// Defines a name beside the last, which it cannot read.
    pub fn beside(&mut self, expression: impl AsRef<str>) -> String {
        self.layers.define(self.level, expression)
    }

    /// Defines a name that can read all before it.
    pub fn then(&mut self, expression: impl AsRef<str>) -> String {
        self.level += 1;
        self.beside(expression)
    }
}
