//! The relations of this server: finds them, holds them in a snapshot, and scans them. What their columns mean is
//! [`recon_sql::table`]'s to say.

mod arguments;
mod catalog;
mod codec;
mod distributed;
mod io_workers;
mod lookup;
mod row_security;
mod scan;
mod snapshot;
mod task;
pub mod tree;

pub use arguments::{Given, check_filter, identifiers, read_arguments, read_decoding_arguments, read_metric};
pub use catalog::{of_row_type, open};
pub use codec::RowCodec;
pub use distributed::{begin_shards, begin_shards_for_repair};
pub use lookup::equality;
pub use recon_sql::table::*;
pub use row_security::{has_policy, hides_rows};
pub use scan::Scanner;
pub use snapshot::{SNAPSHOT_TRIES, hold, with_table, with_table_now};
pub use task::{FINGERPRINT_SEED, Intake, MOST_DIRECTORY_ROWS, Sketched, Spec, Task, misuse, unpack_address};
