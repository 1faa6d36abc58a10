//! The queries of one cell. One distance rules them all out for a row that is not near, however many copies they are.

use crate::live::Settings;
use crate::metric::{EARTH_RADIUS, Metric};
use crate::row::Row;

/// Far more than a computed distance errs, as a share of itself and of the size of the points that a metric embeds.
const RELATIVE_ERROR: f64 = 1e-6;
const EMBEDDING_ERROR: f64 = 1e-14;

pub struct Crowd {
    leader: usize,
    /// The first `answered` of them have met a row that is near.
    members: Vec<usize>,
    answered: usize,
    /// For each part, how far from the leader a member is at most, once embedded. It is empty while the leader is alone.
    spreads: Vec<f64>,
}

impl Crowd {
    pub fn of(leader: usize) -> Crowd {
        Crowd { leader, members: vec![leader], answered: 0, spreads: Vec::new() }
    }

    pub fn add(&mut self, settings: &Settings, queries: &[Row<'_>], query: usize) {
        self.members.push(query);
        self.spreads.resize(settings.spaces().count(), 0.0);
        for (spread, gap) in self.spreads.iter_mut().zip(gaps(settings, &queries[self.leader], &queries[query])) {
            *spread = spread.max(gap.unwrap_or(f64::INFINITY));
        }
    }

    pub fn answered(&self) -> &[usize] {
        &self.members[..self.answered]
    }

    /// Answers the members that a row is near, and says whether it did any. With `even_answered`, it also says so of a
    /// row that is near only those that had their answer.
    pub fn meet(&mut self, settings: &Settings, queries: &[Row<'_>], row: &Row<'_>, even_answered: bool) -> bool {
        let before = self.answered;
        if (before == self.members.len() && !even_answered) || self.is_beyond(settings, &queries[self.leader], row) {
            return false;
        }
        let is_near = |query: usize| settings.layout.near(settings.space, &queries[query], row);
        for index in before..self.members.len() {
            if is_near(self.members[index]) {
                self.members.swap(self.answered, index);
                self.answered += 1;
            }
        }
        self.answered > before || (even_answered && self.members[..before].iter().copied().any(is_near))
    }

    /// By the triangle inequality, which embedded distances obey.
    fn is_beyond(&self, settings: &Settings, leader: &Row<'_>, row: &Row<'_>) -> bool {
        self.spreads.iter().zip(settings.spaces()).zip(gaps(settings, leader, row)).any(|((spread, space), gap)| {
            let size = match space.metric {
                Metric::Cosine => 1.0,
                Metric::Sphere => EARTH_RADIUS,
                _ => 0.0,
            };
            let most = (space.metric.to_embedded(space.tolerance.get()) + spread) * (1.0 + RELATIVE_ERROR);
            gap.is_some_and(|gap| gap > most + size * EMBEDDING_ERROR)
        })
    }
}

/// The embedded distance of each part, if it has one.
fn gaps<'a>(settings: &'a Settings, a: &'a Row<'_>, b: &'a Row<'_>) -> impl Iterator<Item = Option<f64>> {
    let parts = settings.spaces().zip(a.vectors().zip(b.vectors()));
    parts.map(|(space, (a, b))| space.metric.between(a, b).map(|distance| space.metric.to_embedded(distance)))
}
