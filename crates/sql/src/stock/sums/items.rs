//! The bytes of an answer's items: the SQL that packs them, and the code that reads them, from one list of fields.

use recon_core::live::stateless::{Form, Item, KEY_SLOT_BITS, PLACE_WIDE_LANES, Question};
use recon_core::{Error, Result};

#[derive(Clone, Copy)]
pub enum Field {
    Slot,
    Rows,
    Fine,
    /// Its lowest bits are whether the row is outer, and wild.
    Loose,
    Lane(usize),
}

/// Each field, and how many of its low bytes are sent, most significant first.
pub struct Packing(Vec<(Field, usize)>);

impl Packing {
    pub fn of(question: &Question) -> Packing {
        let bytes = |bits: u32| bits.div_ceil(8).max(1) as usize;
        let lanes = |bytes: &dyn Fn(usize) -> usize| {
            (0..question.precision.lanes).map(|lane| (Field::Lane(lane), bytes(lane))).collect::<Vec<_>>()
        };
        let checksum = if question.precision.lanes == 0 { vec![(Field::Fine, 4)] } else { lanes(&|_| 1) };
        Packing(match question.form {
            Form::Sums { depth, most_rows, .. } => {
                let rows = bytes(usize::BITS - most_rows.leading_zeros()).min(4);
                [vec![(Field::Slot, bytes(depth)), (Field::Rows, rows)], checksum].concat()
            }
            Form::Rows => [vec![(Field::Slot, bytes(KEY_SLOT_BITS))], checksum].concat(),
            Form::Drifts => [vec![(Field::Slot, bytes(KEY_SLOT_BITS)), (Field::Fine, 4)], lanes(&|_| 4)].concat(),
            Form::Places { .. } => {
                // Without lanes, the loose hash alone tells which rows may be twins.
                let loose = if question.precision.lanes == 0 { 6 } else { 2 };
                [vec![(Field::Fine, 6), (Field::Loose, loose)], lanes(&|lane| 1 + usize::from(lane < PLACE_WIDE_LANES))]
                    .concat()
            }
        })
    }

    pub fn bytes(&self) -> usize {
        self.0.iter().map(|&(_, bytes)| bytes).sum()
    }

    /// A `bytea` of the fields, each of which is a `bigint`.
    pub fn sql(&self, field: impl Fn(Field) -> String) -> String {
        let mut words: Vec<(String, usize)> = Vec::new();
        for &(name, bytes) in &self.0 {
            let masked = format!("(({})&'{}')", field(name), (1u64 << (8 * bytes)) - 1);
            match words.last_mut() {
                // These operators bind alike, from the left.
                Some((word, used)) if *used + bytes <= 8 => {
                    *word += &format!("<<{}|{masked}", 8 * bytes);
                    *used += bytes;
                }
                _ => words.push((masked, bytes)),
            }
        }
        let send = |(word, used): &(String, usize)| match used {
            8 => format!("int8send({word})"),
            _ => format!("substr(int8send({word}),{})", 9 - used),
        };
        words.iter().map(send).collect::<Vec<_>>().join("||")
    }

    /// Visits each of some whole items.
    pub fn read(&self, bytes: &[u8], visit: &mut dyn FnMut(&Item) -> Result<()>) -> Result<()> {
        if !bytes.len().is_multiple_of(self.bytes()) {
            return Err(Error::protocol("an answer ends within an item"));
        }
        let mut item = Item { rows: 1, ..Item::default() };
        bytes.chunks(self.bytes()).try_for_each(|mut rest| {
            for &(field, bytes) in &self.0 {
                let own = rest.split_off(..bytes).unwrap_or_default();
                let value = own.iter().fold(0, |value, &byte| value << 8 | u64::from(byte));
                match field {
                    Field::Slot => item.slot = value,
                    Field::Rows => item.rows = value,
                    Field::Fine => item.fine = value,
                    Field::Loose => {
                        (item.loose, item.is_outer, item.is_wild) = (value >> 2, value & 2 != 0, value & 1 != 0)
                    }
                    Field::Lane(lane) => item.lanes[lane] = value as u32,
                }
            }
            visit(&item)
        })
    }
}
