//! A matching between local rows and groups of remote rows, over links that may be in doubt.

use std::collections::VecDeque;

use crate::interrupt;

/// What is known of whether a local row is within the tolerance of a group's rows.
#[derive(Clone, Copy, PartialEq)]
pub enum Edge {
    Sure,
    /// They are within this distance of the tolerance, which is so little that they may go either way.
    Narrow(f64),
    /// Noise leaves it open, and would have to be this many times less.
    Noisy(f64),
    /// It turns on where in their cell the rows are.
    Crowded,
}

#[derive(Default)]
pub struct Graph {
    /// For each group, how many of its rows have no partner.
    pub spare: Vec<usize>,
    /// For each local row, the group of its partner.
    pub partners: Vec<Option<usize>>,
    /// For each local row, the groups that it may be near.
    pub links: Vec<Vec<(usize, Edge)>>,
}

impl Graph {
    /// Makes the matching as large as sure links allow. A row that has a partner is never left without one.
    pub fn augment(&mut self) {
        let mut mates = self.mates();
        // The row from which each group was reached. A search that fails keeps its groups, as they lead nowhere.
        let mut from: Vec<Option<usize>> = vec![None; self.spare.len()];
        for start in (0..self.partners.len()).filter(|&row| self.partners[row].is_none()).collect::<Vec<_>>() {
            let (mut queue, mut reached, mut end) = (VecDeque::from([start]), Vec::new(), None);
            while let Some(row) = queue.pop_front().filter(|_| end.is_none()) {
                interrupt::check();
                for &(group, link) in &self.links[row] {
                    if link == Edge::Sure && from[group].is_none() {
                        from[group] = Some(row);
                        reached.push(group);
                        queue.extend(&mates[group]);
                        end = end.or((self.spare[group] > 0).then_some(group));
                    }
                }
            }
            let Some(last) = end else { continue };
            self.spare[last] -= 1;
            while let Some(group) = end {
                let row = from[group].expect("a path runs through groups that were reached");
                end = self.partners[row].replace(group);
                end.into_iter().for_each(|left| mates[left].retain(|&mate| mate != row));
                mates[group].push(row);
            }
            reached.into_iter().for_each(|group| from[group] = None);
        }
    }

    /// The groups with a spare row that could get a partner if the links that `holds` admits were all true, and the
    /// links that the search for them crossed.
    pub fn reachable(&self, holds: impl Fn(Edge) -> bool) -> (Vec<usize>, Vec<Edge>) {
        let (mates, mut reached, mut crossed) = (self.mates(), vec![false; self.spare.len()], Vec::new());
        let mut rows: Vec<usize> = (0..self.partners.len()).filter(|&row| self.partners[row].is_none()).collect();
        while let Some(row) = rows.pop() {
            interrupt::check();
            for &(group, link) in self.links[row].iter().filter(|&&(_, link)| holds(link)) {
                crossed.push(link);
                if !std::mem::replace(&mut reached[group], true) {
                    rows.extend(&mates[group]);
                }
            }
        }
        ((0..reached.len()).filter(|&group| reached[group] && self.spare[group] > 0).collect(), crossed)
    }

    fn mates(&self) -> Vec<Vec<usize>> {
        let mut mates = vec![Vec::new(); self.spare.len()];
        for (row, partner) in self.partners.iter().enumerate() {
            partner.iter().for_each(|&group| mates[group].push(row));
        }
        mates
    }
}
