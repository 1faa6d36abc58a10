//! `recon._shortlist_shards`, by which Citus's workers choose the rows that `measure` needs.

use pgrx::pg_sys::Datum;
use recon_core::live::Shortlist;
use recon_core::row::Row;

use crate::pg::call::{Call, export};
use crate::pg::error::{OrRaise, raise};
use crate::pg::expanded::Flatten;
use crate::table::{Intake, Task, misuse};

export!(shortlist_row);

const STATE: usize = 0;
const SPEC: usize = 1;

struct State(Shortlist, Intake);

impl Flatten for State {
    fn flatten(&mut self) -> Vec<u8> {
        self.0.to_bytes()
    }
}

fn shortlist_row(call: Call) -> Option<Datum> {
    let begin = || {
        let reader = Intake::new(call, SPEC).or_raise();
        let Task::Shortlist { sample, space } = &reader.spec.task else { raise(misuse()) };
        State(Shortlist::new(sample, &reader.spec.layout, *space).map_err(|_| misuse()).or_raise(), reader)
    };
    let expanded = call.expanded_state(STATE, begin).ok_or_else(misuse).or_raise();
    let State(list, reader) = &mut *expanded.borrow_mut().ok_or_else(misuse).or_raise();
    let mut row = Row::default();
    // SAFETY: the state was made by this aggregate, whose one record the reader checks each time.
    unsafe { reader.read(call, &mut row) }.or_raise();
    list.add(&row);
    Some(expanded.datum())
}
