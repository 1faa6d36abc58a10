//! `recon.sketch_agg`, `recon.merge_agg`, and the two behind `sketch_table`: `recon._sketch`, and on Citus
//! `recon._sketch_shards`. They differ in how a row goes in, and share their state.

use pgrx::pg_sys::Datum;
use recon_core::Result;
use recon_core::error::Cause;
use recon_core::row::Row;
use recon_core::sketch::{Builder, Directory, Format, Shape, Sketch};

use super::sketch_type::to_datum;
use crate::omissions::Omissions;
use crate::pg::call::{Call, export};
use crate::pg::error::{OrRaise, raise};
use crate::pg::expanded::Flatten;
use crate::table::{Intake, Sketched, Task, misuse};
use crate::types::frame::Framing;
use crate::types::storage::Storage;
use crate::types::{self, VectorReader};

export!(
    add_row,
    add_shard_row,
    add_vector,
    add_sketch,
    combine_states,
    serialise_state,
    deserialise_state,
    final_sketch
);

#[derive(Default)]
struct State {
    /// A state is given either rows or sketches.
    builder: Option<Builder>,
    sum: Option<Sketch>,
    /// Each row's id and address, while there is room for them.
    directory: Option<Directory>,
    /// The bytes of the shape that `sketch_agg` began with.
    shape: Option<Vec<u8>>,
    /// That of its vectors, in format 2.
    framing: Option<Framing>,
    /// What the rows have that the sketch leaves out, while that is still of interest.
    omissions: Option<Omissions>,
}

impl State {
    /// Reads the state and leaves its meaning as it is, since a window may go on adding to it.
    fn with_sketch<T>(&mut self, read: impl FnOnce(&Sketch, Option<&Directory>) -> T) -> Result<T> {
        if let (Some(builder), None) = (&mut self.builder, &self.sum) {
            return Ok(read(builder.sketch()?, self.directory.as_ref()));
        }
        Ok(read(self.sum.as_ref().expect("a state has rows or sketches, and never both"), self.directory.as_ref()))
    }
}

/// The positions of a step's arguments, which were released without names.
const STATE: usize = 0;
const INPUT: usize = 1;
const SHAPE: usize = 2;

impl State {
    fn of_table(reader: &Intake) -> State {
        let Task::Sketch { shape, directory: room } = &reader.spec.task else { raise(misuse()) };
        State {
            builder: Some(Builder::new(shape.clone()).or_raise()),
            directory: (*room > 0).then(Directory::default),
            omissions: Omissions::arise_in(shape).then(Omissions::default),
            ..State::default()
        }
    }

    /// # Safety
    /// As [`Intake::read`].
    #[inline(always)]
    unsafe fn add_row(&mut self, reader: &mut Intake, call: Call) {
        let Task::Sketch { directory: room, .. } = reader.spec.task else { raise(misuse()) };
        let mut row = Row::default();
        // SAFETY: by the caller's promise.
        let address = unsafe { reader.read(call, &mut row) }.or_raise();
        let (Some(address), Some(builder)) = (address, &mut self.builder) else { return };
        let id = builder.add(&row).or_raise();
        if let Some(omissions) = &mut self.omissions
            && omissions.observe(&row.vector)
        {
            omissions.note_in(builder.origin_mut());
        }
        match &mut self.directory {
            Some(directory) if directory.entries() < room => {
                directory.push(id, address).or_raise();
                builder.mark(&row).map(|mark| directory.push(mark, address)).transpose().or_raise();
            }
            directory => *directory = None,
        }
    }
}

fn add_row(call: Call) -> Option<Datum> {
    let mut reader = call.cached(|| Intake::new(call, INPUT).or_raise());
    let kept = call.state(STATE).unwrap_or_else(|| call.new_state(State::of_table(&reader)));
    // SAFETY: the reader was made for this place in the query.
    unsafe { kept.borrow_mut().add_row(&mut reader, call) };
    Some(kept.datum())
}

/// The state of `recon._sketch_shards`. Citus looks the step up anew for each row, so nothing else lasts between calls.
struct ShardState(State, Intake);

impl Flatten for ShardState {
    fn flatten(&mut self) -> Vec<u8> {
        self.0.with_sketch(|sketch, _| sketch.to_bytes()).flatten().or_raise()
    }
}

fn add_shard_row(call: Call) -> Option<Datum> {
    let begin = || {
        let reader = Intake::new(call, INPUT).or_raise();
        ShardState(State::of_table(&reader), reader)
    };
    let expanded = call.expanded_state(STATE, begin).ok_or_else(misuse).or_raise();
    let ShardState(state, reader) = &mut *expanded.borrow_mut().ok_or_else(misuse).or_raise();
    // SAFETY: the state was made by this aggregate, whose one record the reader checks each time.
    unsafe { state.add_row(reader, call) };
    Some(expanded.datum())
}

/// What `sketch_agg` keeps for all groups of a query.
struct Vectors {
    reader: VectorReader,
    /// Whether all rows have one shape.
    is_fixed: bool,
    has_warned: bool,
}

fn add_vector(call: Call) -> Option<Datum> {
    let Some(value) = call.datum(INPUT) else { return call.datum(STATE) };
    let fixed = |call: Call| call.arguments().len() <= SHAPE || call.is_constant(SHAPE);
    let kept = call.state(STATE).unwrap_or_else(|| {
        let (shape, storage) = vector_shape(call).or_raise();
        call.new_state(State {
            framing: (shape.format != Format::One).then(|| Framing::of_sketch(&shape, &storage).or_raise()),
            omissions: Omissions::arise_in(&shape).then(Omissions::default),
            builder: Some(Builder::new(shape).or_raise()),
            shape: call.get(SHAPE).map(<[u8]>::to_vec),
            ..State::default()
        })
    });
    let mut vectors = call.cached(|| {
        let reader = VectorReader::new(&vector_shape(call).or_raise().1, None);
        Vectors { reader, is_fixed: fixed(call), has_warned: false }
    });
    let (Vectors { reader, is_fixed, has_warned }, state) = (&mut *vectors, &mut *kept.borrow_mut());
    if !*is_fixed && state.shape.as_deref() != call.get(SHAPE) {
        raise(
            Cause::Argument.error(
                "the shape differs from row to row",
                "Give recon.sketch_agg() one shape for all rows of a group.",
            ),
        );
    }
    // SAFETY: the reader was made for this argument's type, and the value lasts as long as the call.
    let mut vector = unsafe { reader.read(&[Some(value)]) }.or_raise();
    state.framing.iter().for_each(|framing| framing.apply(&mut vector));
    let builder = state.builder.as_mut()?;
    if let Some(omissions) = &mut state.omissions
        && omissions.observe(&vector)
    {
        omissions.note_in(builder.origin_mut());
        *has_warned = *has_warned || omissions.doubt_without_notes().warn(&vector_shape(call).or_raise().0);
    }
    builder.add(&Row { vector, ..Row::default() }).or_raise();
    Some(kept.datum())
}

/// The shape that `sketch_agg` was given, or the default one, with the metric that its vectors decide.
fn vector_shape(call: Call) -> Result<(Shape, Storage)> {
    let mut shape = match call.get(SHAPE) {
        Some(bytes) => Sketch::peek(bytes)?.shape,
        None => Shape::new(None, None, None, None, None)?,
    };
    Omissions::take(&mut shape);
    let parts = shape.layout().more.iter().flat_map(|part| &part.columns);
    if let Some(name) = shape.layout().columns().map(|column| &column.name).chain(parts).next() {
        return Err(Cause::Argument.error(
            format!("the shape has the column \"{name}\", and recon.sketch_agg() takes vectors alone"),
            "Use recon.sketch_table() with this shape, or get a shape from recon.empty_sketch().",
        ));
    }
    let storage = Storage::new(vec![types::of(call.type_of(INPUT), -1)], shape.metric)?;
    shape.metric.get_or_insert(storage.default_metric());
    // An aggregate does not learn a type's modifier, so this goes by the type alone.
    if storage.is_new() && shape.origin.is_none() && shape.format == Format::One {
        shape.format = Format::Two(storage.traits());
    }
    Ok((shape, storage))
}

fn add_sketch(call: Call) -> Option<Datum> {
    let Some(bytes) = call.get(INPUT) else { return call.datum(STATE) };
    let kept = call.state(STATE).unwrap_or_else(|| call.new_state(State::default()));
    Sketch::from_bytes(bytes).or_raise().add_to(&mut kept.borrow_mut().sum).or_raise();
    Some(kept.datum())
}

fn combine_states(call: Call) -> Option<Datum> {
    let Some(other) = call.state::<State>(INPUT) else { return call.datum(STATE) };
    let kept = call
        .state(STATE)
        .unwrap_or_else(|| call.new_state(State { directory: Some(Directory::default()), ..State::default() }));
    let (mut state, mut other) = (kept.borrow_mut(), other.borrow_mut());
    match (&mut state.directory, other.directory.take()) {
        (Some(all), Some(part)) if all.entries() + part.entries() <= crate::table::MOST_DIRECTORY_ROWS => {
            all.append(part)
        }
        (all, _) => *all = None,
    }
    // The other state has always been deserialised, so it is a sketch, and is not used again.
    other.sum.take()?.add_to(&mut state.sum).or_raise();
    Some(kept.datum())
}

/// Also the final function of `recon._sketch`.
fn serialise_state(call: Call) -> Option<Datum> {
    let mut state = call.state::<State>(STATE)?.borrow_mut();
    Some(state.with_sketch(Sketched::write).flatten().or_raise())
}

fn deserialise_state(call: Call) -> Option<Datum> {
    let Sketched { sketch, directory } = Sketched::read(call.get(STATE)?).or_raise();
    Some(call.passing_state(State { sum: Some(sketch), directory, ..State::default() }).datum())
}

fn final_sketch(call: Call) -> Option<Datum> {
    call.state::<State>(STATE)?.borrow_mut().with_sketch(|sketch, _| to_datum(sketch)).or_raise()
}
