//! A live run in the SQL of a server that has nothing installed.

pub mod row;
