//! The extension: SQL in, the core called, rows out.
//!
//! A row flows one way: [`table`] describes and scans it, [`types`] turns its datums into what the core compares, the
//! core finds the differences, and [`output`] returns them or writes them.

mod foreign;
mod functions;
mod log;
mod omissions;
mod output;
mod peer;
mod pg;
mod progress;
mod report;
mod settings;
mod shards;
mod table;
mod terms;
mod tracking;
mod types;

use pgrx::pg_guard;

pgrx::pg_module_magic!();

// The scripts are written by hand. This hands them to `cargo pgrx install`.
pgrx::extension_sql_file!("../sql/robust_recon--0.1.0.sql", name = "install");
pgrx::extension_sql_file!("../sql/robust_recon--0.1.0--0.2.0.sql", name = "update", requires = ["install"]);

#[pg_guard]
pub extern "C-unwind" fn _PG_init() {
    settings::define();
    tracking::install_hooks();
    recon_core::interrupt::install(pg::check_for_interrupts);
    recon_core::terms::install(terms::in_sql);
}
