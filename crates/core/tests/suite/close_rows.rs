//! Keyless rows that lie close together, and sketches with no tolerance whose layers are too coarse for their rows.

use recon_core::Result;
use recon_core::difference::Difference;
use recon_core::error::Cause;
use recon_core::memory::Rows;
use recon_core::metric::Metric;
use recon_core::part::{Part, Traits};
use recon_core::row::Row;
use recon_core::sketch::{Builder, Decoded, Directory, Host, Local, decode_difference};
use recon_core::space::Space;
use recon_core::table::Lookup;
use recon_core::terms::Term;
use recon_core::vector::Coords;

use crate::world::{World, distance};

const SEEDS: u64 = 100;

fn at(world: &mut World, xs: &[f64]) -> Row<'static> {
    Row { vector: Coords::F64(xs.to_vec().into()).into(), ..world.fresh("") }
}

/// Keyless tables at tolerance 1, from so many copies of each point.
fn tables(remote: &[(usize, &[f64])], local: &[(usize, &[f64])]) -> World {
    let mut world = World::new(false, Metric::L2, remote[0].1.len(), 1.0, 0, 0.0, 0);
    [world.remote, world.local] =
        [remote, local].map(|side| side.iter().flat_map(|&(copies, xs)| vec![at(&mut world, xs); copies]).collect());
    world
}

fn decode(world: &World, tolerance: Option<f64>, capacity: usize, seed: u64, with_table: bool) -> Result<Decoded> {
    let ((remote, local), shape) = (world.sides(), world.shape(tolerance, capacity, seed));
    let mut sketch = remote.sketch(&shape)?;
    if with_table {
        return local.decode(&sketch);
    }
    sketch.subtract(&local.sketch(&shape)?)?;
    decode_difference(sketch, Host::default())
}

/// The answers under many seeds. The rest must be refusals that name the other way to decode, or the live run.
fn answers(world: &World, seeds: u64, with_table: bool) -> Vec<Vec<Difference>> {
    let answer = |seed| match decode(world, Some(world.tolerance), 100, seed, with_table) {
        Ok(decoded) => Some(decoded.differences),
        Err(error) => {
            assert!(
                [Term::Diff, Term::DecodeAgainstTable].iter().any(|term| error.hint.contains(&term.to_string())),
                "{error:?}"
            );
            None
        }
    };
    (0..seeds).filter_map(answer).collect()
}

fn hinted_capacity(hint: &str) -> usize {
    hint.split_once("capacity = ").expect(hint).1.split([',', '.']).next().unwrap().parse().unwrap()
}

#[test]
fn rows_that_cancelled_are_matched_again() {
    let world = tables(&[(1, &[0.0]), (1, &[0.7])], &[(1, &[0.6]), (1, &[1.3])]);
    let found = answers(&world, SEEDS, true);
    assert!(found.len() >= 60 && found.iter().all(Vec::is_empty), "{} answers", found.len());
    assert!(answers(&world, SEEDS, false).iter().all(Vec::is_empty));
}

#[test]
fn a_chain_of_common_rows_is_followed_to_its_end() {
    for (dimensions, gap, differences) in [(2, 0.9, 0), (48, 0.9, 0), (2, 1.1, 2), (48, 1.1, 2)] {
        let mut world = World::new(false, Metric::L2, dimensions, 1.0, 0, 0.0, 0);
        let link = |index| vec![f64::from(index) * gap / (dimensions as f64).sqrt(); dimensions];
        let chain: Vec<_> = (0..30).map(|index| at(&mut world, &link(index))).collect();
        (world.remote, world.local) = (chain[1..].to_vec(), chain[..29].to_vec());
        let found = answers(&world, 20, true);
        assert!(found.len() == 20 && found.iter().all(|rows| rows.len() == differences), "{dimensions}, {gap}");
    }
}

#[test]
fn dense_fixes_equal_themselves_as_reals() {
    let mut world = World::new(false, Metric::Sphere, 2, 10.0, 0, 0.0, 0);
    for _ in 0..2000 {
        let fix = [13.4 + world.stream.uniform() * 0.001_477, 52.5 + world.stream.uniform() * 0.000_9];
        let [remote, local] = [fix, fix.map(|x| f64::from(x as f32))].map(|xs| at(&mut world, &xs));
        world.remote.push(remote);
        world.local.push(local);
    }
    assert!(answers(&world, 20, true).iter().all(Vec::is_empty));
}

#[test]
fn a_crowd_around_one_end_does_not_stop_a_lone_row_at_the_other() {
    let mut world = World::new(false, Metric::L2, 1, 1.0, 0, 0.0, 0);
    let line: Vec<_> = (0..2000).map(|index| at(&mut world, &[f64::from(index) * 0.9])).collect();
    let lone = at(&mut world, &[-50.0]);
    (world.remote, world.local) = (line.clone(), [&line[1..], &[lone]].concat());
    for _ in 0..2 {
        let found = answers(&world, 5, true);
        assert!(found.len() == 5 && found.iter().all(|rows| rows.len() == 2));
        std::mem::swap(&mut world.remote, &mut world.local);
    }
}

#[test]
fn a_move_among_duplicates_is_found_or_refused() {
    for (stray, least) in [(-1.1, 0), (-5.0, 50)] {
        let world = tables(&[(20, &[0.0, 0.0])], &[(19, &[0.01, 0.0]), (1, &[stray, 0.0])]);
        for with_table in [true, false] {
            let found = answers(&world, SEEDS, with_table);
            assert!(found.len() >= least, "{} answers", found.len());
            for rows in found {
                assert_eq!(Vec::from_iter(rows.iter().map(Difference::kind)), ["missing", "extra"]);
                assert!(distance(Metric::L2, rows[0].row(), &world.remote[0]) <= rows[0].error());
                assert!(distance(Metric::L2, rows[1].row(), &world.local[19]) <= rows[1].error());
            }
        }
    }
}

#[test]
fn the_error_of_rows_that_share_a_cell_covers_them() {
    let copies = tables(&[(20, &[0.0, 0.0])], &[(19, &[0.01, 0.0])]);
    let neighbours = tables(&[(1, &[0.0, 0.0]), (1, &[0.2, 0.0])], &[]);
    for (world, with_table) in [&copies, &neighbours].into_iter().flat_map(|world| [(world, true), (world, false)]) {
        let found = answers(world, SEEDS, with_table);
        assert!(found.len() >= 50, "{} answers", found.len());
        for rows in found {
            assert_eq!(rows.len(), world.remote.len() - world.local.len());
            for row in rows {
                let off = world.remote.iter().map(|x| distance(Metric::L2, x, row.row())).fold(f64::MAX, f64::min);
                assert!(off <= 3.0 * row.error() && row.error() <= 1.0, "{off} off, with an error of {}", row.error());
            }
        }
    }
}

/// Counts the rows that decoding fetches. Without `marks` it answers as a shard of release 0.1.0 does.
struct Watched<'a> {
    table: Lookup<'a>,
    marks: bool,
    fetched: usize,
}

impl Local for Watched<'_> {
    fn ids(&mut self, layer: usize) -> Result<Vec<u64>> {
        Ok(self.table.ids(layer)?.into_iter().filter(|id| self.marks || id >> 61 == 0).collect())
    }

    fn rows(&mut self, layer: usize, ids: &[u64]) -> Result<Vec<recon_core::difference::Found>> {
        self.table.rows(layer, ids).inspect(|rows| self.fetched += rows.len())
    }
}

#[test]
fn marks_spare_the_proof_a_read_of_the_table() {
    let mut world = World::new(false, Metric::L2, 48, 0.01, 5000, 1e-7, 0);
    let (missing, extra) = (world.fresh(""), world.fresh(""));
    world.remote.push(missing);
    world.local.push(extra);
    let shape = world.shape(Some(0.01), 100, 0);
    let (mut builder, mut directory) = (Builder::new(shape.clone()).unwrap(), Directory::default());
    for (row, address) in world.local.iter().zip(0..) {
        directory.push(builder.add(row).unwrap(), address).unwrap();
        directory.push(builder.mark(row).unwrap(), address).unwrap();
    }
    let own = builder.finish().unwrap();
    for (directory, marks) in [(Some(&directory), true), (None, true), (None, false)] {
        let (remote, mut local): (Rows, Rows) = world.sides();
        let mut watched = Watched { table: Lookup::new(&mut local, &shape, directory), marks, fetched: 0 };
        let decoded =
            recon_core::sketch::decode(remote.sketch(&shape).unwrap(), own.clone(), &mut watched, Host::default());
        world.check(&decoded.unwrap().differences, 0.01);
        assert_eq!(watched.fetched < 20, marks, "{} rows fetched", watched.fetched);
    }
}

#[test]
fn many_copies_are_told_a_capacity_that_holds_them() {
    // With 3,000 other rows missing, the names do not peel, and only gauges can count the copies.
    for (others, tolerance) in [(0, Some(0.001)), (0, Some(0.0)), (0, None), (3000, Some(0.001))] {
        let mut world = World::new(false, Metric::L2, 2, 0.001, 2000, 0.0, 0);
        let rows: Vec<_> = (0..=others).map(|_| world.fresh("")).collect();
        world.remote.extend(std::iter::repeat_n(&rows[0], 1099).chain(&rows).cloned());
        for with_table in [true, false] {
            let error = decode(&world, tolerance, 100, 0, with_table).err().expect("the sketch is too small");
            let capacity = hinted_capacity(&error.hint);
            assert!(error.cause == Cause::Limit && capacity <= 2 * (1100 + others), "{error:?}");
            assert_eq!(decode(&world, tolerance, capacity, 0, with_table).unwrap().differences.len(), 1100 + others);
        }
    }
}

#[test]
fn copies_whose_sum_wraps_are_right_or_refused() {
    let huge: &[f64] = &[2.7e11, 5.0];
    for (common, missing, least) in [(0, 2500, 0), (2500, 1, 5)] {
        let world = tables(&[(common + missing, huge)], &[(common, huge)]);
        let decoded: Vec<_> = (0..5).filter_map(|seed| decode(&world, Some(1.0), 2500, seed, true).ok()).collect();
        assert!(decoded.len() >= least);
        for Decoded { differences, .. } in decoded {
            assert_eq!(differences.len(), missing);
            assert!(distance(Metric::L2, differences[0].row(), &world.remote[0]) < 0.01);
        }
    }
}

/// Vectors of about unit length, `offset` from the origin in each coordinate.
fn embeddings(keyed: bool, drift: f64, replaced: usize, offset: f64) -> World {
    let mut world = World::new(keyed, Metric::L2, 25, 0.2, 2000 - replaced, drift, 0);
    (0..replaced).for_each(|_| world.add_moved(1.4));
    for row in world.remote.iter_mut().chain(&mut world.local) {
        row.vector = Coords::F64(row.vector.coords.numbers().iter().map(|x| x + offset).collect()).into();
    }
    world
}

#[test]
fn a_resolution_that_tells_no_rows_apart_is_refused_with_a_capacity_that_does() {
    for (keyed, offset) in [(true, 0.0), (false, 0.0), (true, 100.0), (false, 100.0)] {
        let replaced = embeddings(keyed, 1e-6, 500, offset);
        let mut drifted = embeddings(keyed, 0.05, 0, offset);
        let rows: Vec<_> = drifted.local.split_off(1990);
        for (world, missing) in [(&replaced, None), (&drifted, Some(rows.len()))] {
            for seed in 0..3 {
                let error = decode(world, None, 100, seed, true).err().expect("no layer is fine enough");
                let decoded = decode(world, None, hinted_capacity(&error.hint), seed, true).unwrap();
                assert!(decoded.resolution < 1.0, "resolution {}", decoded.resolution);
                match missing {
                    None => drop(world.check(&decoded.differences, 0.01)),
                    Some(missing) => assert!(decoded.differences.len() >= missing),
                }
            }
        }
    }
}

#[test]
fn rows_closer_than_the_finest_resolution_are_told_to_use_a_tolerance() {
    for keyed in [true, false] {
        let mut world = embeddings(keyed, 0.0, 5, 0.0);
        for row in world.remote.iter_mut().chain(&mut world.local) {
            row.vector = Coords::F64(row.vector.coords.numbers().iter().map(|x| x * 1e-9).collect()).into();
        }
        let error = decode(&world, None, 100, 0, true).err().expect("no layer is fine enough");
        assert!(error.hint.contains("with a tolerance"), "{error:?}");
        world.tolerance = 1e-11;
        world.check(&decode(&world, Some(1e-11), 100, 0, true).unwrap().differences, 1e-11);
    }
}

#[test]
fn parts_that_scaling_rounds_are_judged_as_they_are() {
    // Floats are a step apart here, and dividing them by a tolerance rounds them by up to a step.
    const LARGE: f64 = (3u64 << 51) as f64;
    for (dimensions, steps, tolerance) in [(1, 1.0, 0.7), (1, 1.0, 0.9), (1, 2.0, 1.6), (1, 1.0, 1.1), (9, 1.0, 3.1)] {
        let mut world = World::new(false, Metric::L2, dimensions, tolerance, 0, 0.0, 0);
        let space = Space { metric: Metric::L2, tolerance: tolerance.try_into().unwrap() };
        world.layout.more.push(Part { columns: Vec::new(), space, traits: Traits::default() });
        let places = || (0..20).map(|row| LARGE + f64::from(row) * 1001.0);
        let mut row =
            |x: f64| Row { more: vec![Coords::F64(vec![5.0].into()).into()], ..at(&mut world, &vec![x; dimensions]) };
        let sides = [0.0, steps].map(|by| places().map(|x| row(x + by)).collect());
        [world.remote, world.local] = sides;
        let expected = if steps * (dimensions as f64).sqrt() > tolerance { 40 } else { 0 };
        for with_table in [true, false] {
            let found: Vec<usize> = answers(&world, 10, with_table).iter().map(Vec::len).collect();
            assert!(found.iter().all(|&rows| rows == expected), "{steps} at {tolerance}: {found:?}");
            assert!(found.len() == 10 || !with_table, "{steps} at {tolerance} is refused");
        }
    }
}
