//! A row's hashes and lanes, as SQL.

use recon_core::edition::Edition;
use recon_core::live::stateless::Precision;
use recon_core::simd::LANES;
use recon_core::summary::Stretch;

use super::Summariser;
use super::coordinates::Coordinates;
use super::hashing::float;
use super::layers::{Chain, Layers};
use super::projection::Projector;
use crate::quote;
use crate::stock::row::{Grade, field_texts, frame_text, opaque_text, value_text};

/// Expressions over `layers`.
pub struct Summary {
    pub layers: Layers,
    /// The loose hash of the key, where there is one.
    pub key: String,
    /// The terms whose xor is the fine hash, and those of the loose one.
    fine: Vec<String>,
    loose: Vec<String>,
    /// Conditions of which any makes a row wild, and of which any makes it outer.
    wild: Vec<String>,
    outer: Vec<String>,
    /// For each lane, each part's share.
    lanes: Vec<Vec<String>>,
    /// Steps in a radius, for each lane.
    steps: [f64; LANES],
}

impl Summary {
    /// With `is_place` it has a loose hash too, which costs a scan its parallel workers.
    pub fn new(side: &Summariser<'_>, precision: Precision, tight: bool, is_place: bool) -> Summary {
        let steps = Stretch::new(Edition::Second, side.hashing.seed).apply(&[precision.step.recip(); LANES]);
        let (layers, lanes) =
            (Layers::new(side.description.relation.is_distributed()), vec![Vec::new(); precision.lanes]);
        let mut summary = Summary {
            layers,
            key: String::new(),
            fine: Vec::new(),
            loose: Vec::new(),
            wild: Vec::new(),
            outer: Vec::new(),
            lanes,
            steps,
        };
        summary.add_record(side, is_place);
        (0..side.scales.parts.len()).for_each(|part| summary.add_part(side, part, tight, is_place));
        summary
    }

    fn add_record(&mut self, side: &Summariser<'_>, is_place: bool) {
        let hashes = |grade, purpose, from: usize| {
            let texts = field_texts(side.description, grade).into_iter().enumerate().skip(from);
            xor(&texts.map(|(index, text)| side.hashing.text(&text, purpose, index)).collect::<Vec<_>>())
        };
        let layout = side.description.layout();
        if layout.is_keyed() {
            self.key = self.layers.define(0, side.key_hash());
            self.fine.push(self.key.clone());
        }
        let fine = hashes(Grade::Fine, "fine", if side.is_key_fine { layout.key.len() } else { 0 });
        self.fine.push(self.layers.define(0, fine));
        if is_place {
            self.loose.push(self.layers.define(0, hashes(Grade::Loose, "loose", 0)));
        }
    }

    fn add_part(&mut self, side: &Summariser<'_>, index: usize, tight: bool, is_place: bool) {
        let (hashing, scale, lanes) = (&side.hashing, &side.scales.parts[index], self.lanes.len());
        let [part, other] =
            [side.description, side.other].map(|of| of.parts().nth(index).expect("each part has a scale"));
        let own: Vec<String> =
            part.columns.iter().map(|name| format!("{}.{}", side.description.alias, quote(name))).collect();
        let columns: Vec<String> = own.iter().map(|column| self.layers.define(0, column)).collect();
        if columns.is_empty() {
            return;
        }
        if side.opaque[index] {
            self.fine.push(hashing.text(&opaque_text(&columns[0]), "whole", index));
            return self.wild.push("true".into());
        }
        let whole = |grade| hashing.text(&value_text(&part, other.storage, &columns, grade), "whole", index);
        if scale.space.tolerance.is_exact() {
            self.fine.push(whole(Grade::Fine));
            return self.loose.push(whole(Grade::Loose));
        }
        let (projector, metric) = (Projector { hashing, part: index, scale, lanes, tight }, scale.space.metric);
        let mut coordinates = None;
        let projection = match (scale.singles, &side.pgvector) {
            _ if !scale.places_any() => None,
            (Some(dimensions), Some(pgvector)) => {
                let chain = &mut Chain::new(&mut self.layers);
                Some(projector.by_pgvector(part.storage.kind, &own[0], pgvector, dimensions, chain))
            }
            _ => {
                let chain = &mut Chain::new(&mut self.layers);
                let numbers = coordinates.insert(Coordinates::new(&part, metric, &columns, chain));
                projector.by_numbers(numbers, chain)
            }
        };
        let (mut is_placed, mut count, mut is_near_edge) = ("false".to_string(), "0".to_string(), None);
        if let Some(projection) = projection {
            (is_placed, count) = (format!("{} IS NOT NULL", projection.placed), projection.count);
            is_near_edge = projection.is_near_edge;
            self.lanes.iter_mut().zip(projection.lanes).for_each(|(shares, share)| shares.push(share));
        }
        let frame = hashing.text(&frame_text(&part, &columns), "frame", index);
        let shape = format!("{frame}#{}", hashing.integer(&count, "count", index));
        self.fine.push(format!("CASE WHEN {is_placed} THEN {shape} ELSE {} END", whole(Grade::Fine)));
        if is_place {
            let numbers = coordinates
                .unwrap_or_else(|| Coordinates::new(&part, metric, &columns, &mut Chain::new(&mut self.layers)));
            self.loose.push(hashing.integer(&numbers.count, "count", index));
            let flags = if is_near_edge.is_some() { &mut self.outer } else { &mut self.wild };
            let is_near_edge = is_near_edge.unwrap_or_else(|| "false".into());
            flags.push(format!("CASE WHEN {is_placed} THEN {is_near_edge} ELSE NOT {} END", numbers.is_void(metric)));
        }
    }

    pub fn fine(&self) -> String {
        xor(&self.fine)
    }

    /// The loose hash, then a bit for whether the row is outer, and one for whether it is wild.
    pub fn loose(&self) -> String {
        let [is_outer, is_wild] = [&self.outer, &self.wild]
            .map(|conditions| conditions.iter().map(String::as_str).chain(["false"]).collect::<Vec<_>>().join(" OR "));
        format!("({})<<1|({is_outer})::int4::int8<<1|({is_wild})::int4::int8", xor(&self.loose))
    }

    /// A lane in radii. It is 0 if there is no such lane.
    pub fn lane(&self, lane: usize) -> String {
        let shares = self.lanes.get(lane).into_iter().flatten().map(|share| format!("COALESCE({share},'0')"));
        shares.reduce(|sum, share| format!("({sum}+{share})")).unwrap_or_else(|| "'0'::float8".into())
    }

    /// Rounds a lane, or a sum of lanes that `unit` scales to radii, to a `bigint` of steps. The stretch comes last, so
    /// that no lattice of the weights or of `f32` is a whole number of turns.
    pub fn rounded(&self, lane: usize, value: &str, unit: f64) -> String {
        format!("{}::int8", self.in_steps(lane, value, unit))
    }

    /// The same as a `float8`, before it is rounded.
    pub fn in_steps(&self, lane: usize, value: &str, unit: f64) -> String {
        format!("({value}*{})", float(self.steps[lane] * unit))
    }
}

pub fn xor(hashes: &[String]) -> String {
    if hashes.is_empty() { "'0'::int8".into() } else { hashes.join("#") }
}
