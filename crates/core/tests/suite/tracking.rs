//! A tracked table through many writes and refreshes, against brute force and against a scan.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use recon_core::Result;
use recon_core::live::{self, Link, Responder, Settings};
use recon_core::memory::Rows;
use recon_core::row::{Address, Layout, Row};
use recon_core::summary::Recipe;
use recon_core::table::Table;
use recon_core::tracking::{self, Basis, Entry, Key, Ledger, Pages, PagesMut, Scheme};

use crate::world::{SPACES, World};

#[derive(Clone, Default)]
pub struct Stored(pub BTreeMap<u64, Vec<u8>>);

impl Pages for Stored {
    fn read(&self, node: u64) -> Result<Option<Vec<u8>>> {
        Ok(self.0.get(&node).cloned())
    }
}

impl PagesMut for Stored {
    fn insert(&mut self, node: u64, bytes: &[u8]) -> Result<()> {
        assert!(self.0.insert(node, bytes.to_vec()).is_none(), "page {node} is there");
        Ok(())
    }

    fn remove(&mut self, node: u64) -> Result<()> {
        assert!(self.0.remove(&node).is_some(), "page {node} is not there");
        Ok(())
    }
}

/// Finds only the rows of the keys that it is given, and counts its scans.
struct Indexed<'a> {
    rows: Rows<'a>,
    ledger: Option<Rc<Ledger>>,
    scans: usize,
}

impl Table for Indexed<'_> {
    fn summarise(&mut self, recipe: &Recipe, visit: &mut dyn FnMut(&[u8], Address) -> Result<()>) -> Result<()> {
        self.scans += 1;
        self.rows.summarise(recipe, visit)
    }

    fn summarise_keys(
        &mut self,
        recipe: &Recipe,
        keys: &[Key],
        visit: &mut dyn FnMut(&[u8], Address) -> Result<()>,
    ) -> Result<()> {
        let keys: BTreeSet<&Key> = keys.iter().collect();
        self.rows.summarise(recipe, &mut |summary, address| {
            if keys.contains(&Entry::of_summary(summary)?.key) { visit(summary, address) } else { Ok(()) }
        })
    }

    fn fetch(&mut self, at: Option<&[Address]>, visit: &mut dyn FnMut(Row<'_>, Address) -> Result<()>) -> Result<()> {
        self.rows.fetch(at, visit)
    }

    fn check_key(&mut self) -> Result<()> {
        self.rows.check_key()
    }

    fn ledger(&self) -> Option<Rc<Ledger>> {
        self.ledger.clone()
    }
}

/// A link that keeps its replies.
struct Peer<'a>(Responder, Indexed<'a>, Vec<Vec<u8>>);

impl Link for Peer<'_> {
    fn send(&mut self, request: &[u8]) -> Result<()> {
        self.0.answer(&mut self.1, request).map(|reply| self.2.push(reply))
    }

    fn receive(&mut self) -> Result<Vec<u8>> {
        Ok(self.2.last().unwrap().clone())
    }
}

/// One side's pages, and the keys that were written since.
#[derive(Default)]
struct Tracking {
    pages: Stored,
    written: Vec<Key>,
}

impl Tracking {
    fn open<'a>(&self, rows: Rows<'a>, scheme: &Scheme, memory: Option<usize>) -> Indexed<'a> {
        let ledger = |memory| Ledger::new(scheme.clone(), Box::new(self.pages.clone()), self.written.clone(), memory);
        Indexed { rows, ledger: memory.map(ledger).map(Rc::new), scans: 0 }
    }

    fn note(&mut self, layout: &Layout, before: &[Row<'static>], after: &[Row<'static>]) {
        let [before, after] = [before, after].map(|rows| {
            let whole = |row: &Row| (Key::from(layout.key_of(&row.record)), format!("{row:?}"));
            rows.iter().map(whole).collect::<BTreeSet<_>>()
        });
        self.written.extend(before.symmetric_difference(&after).map(|(key, _)| key.clone()));
    }

    fn refresh(&mut self, rows: Rows<'_>, scheme: &Scheme) {
        let (mut table, keys) = (self.open(rows, scheme, None), std::mem::take(&mut self.written));
        assert_eq!(tracking::take_in(&mut table, &mut self.pages, scheme, keys).unwrap().1, rows.rows.len() as u64);
    }
}

#[test]
fn a_ledger_answers_as_a_scan_does() {
    for (seed, (metric, dimensions, tolerance, _)) in (0..).zip(SPACES) {
        let drift = tolerance * [0.0, 0.001, 0.3][seed as usize % 3];
        let mut world = World::new(true, metric, dimensions.min(24), tolerance, 1500, drift, seed);
        let basis = Basis::of(&world.layout, world.settings(0).space, seed);
        let scheme = Scheme { layout: world.layout.clone(), metric, basis };
        let mut sides: [Tracking; 2] = Default::default();
        for (side, mut rows) in sides.iter_mut().zip(<[_; 2]>::from(world.sides())) {
            tracking::build(&mut rows, &mut side.pages, &scheme, [1 << 30, 1 << 15][seed as usize % 2]).unwrap();
        }
        // The tables shrink to nothing, and grow past the size at which leaves split.
        for (kept, added) in [(1500, 0), (1400, 30), (10, 0), (0, 0), (0, 1900), (2000, 5)] {
            let before = [world.remote.clone(), world.local.clone()];
            world.remote.truncate(kept);
            world.local.truncate(kept);
            (0..added).for_each(|_| world.add_moved(drift));
            world.plant(kept.min(12));
            for index in (0..world.local.len()).step_by(97) {
                let row = world.local[index].clone();
                world.local[index] = world.moved(&row, 3.0 * tolerance + 1e-3);
            }
            let tables = <[_; 2]>::from(world.sides());
            for (index, side) in sides.iter_mut().enumerate() {
                side.note(&world.layout, &before[index], tables[index].rows);
                if (seed as usize + kept + added + index).is_multiple_of(3) {
                    side.refresh(tables[index], &scheme);
                }
            }
            let run = |uses: [bool; 2], memory| {
                let mut settings = Settings { memory, ..world.settings(99) };
                let [remote, mut local] =
                    [0, 1].map(|at| sides[at].open(tables[at], &scheme, uses[at].then_some(memory)));
                let (mut peer, mut found) = (Peer(Responder::new(settings.clone()), remote, Vec::new()), Vec::new());
                settings.adopt(scheme.basis.clone()).unwrap();
                let mut sink = |difference| {
                    found.push(difference);
                    Ok(())
                };
                live::diff(&mut local, &mut peer, &settings, &mut sink).unwrap();
                world.check(&found, 0.0);
                assert_eq!([peer.1.scans == 0, local.scans == 0], uses);
                peer.2
            };
            assert!(run([true, true], 1 << 30) == run([false, false], 1 << 30), "the peer's replies differ");
            run([true, seed % 2 == 0], 1 << 16);
            run([false, true], 1 << 16);
        }
    }
}
