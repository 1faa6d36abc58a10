use recon_core::Result;
use recon_core::error::Cause;
use recon_core::memory::Rows;
use recon_core::metric::Metric;
use recon_core::sketch::{Decoded, Sketch, decode_difference};

use crate::world::{SPACES, World, distance};

fn decode(world: &World, tolerance: Option<f64>, capacity: usize, seed: u64) -> Result<Decoded> {
    let (remote, local) = world.sides();
    let bytes = remote.sketch(&world.shape(tolerance, capacity, seed))?.to_bytes()?;
    local.decode(&Sketch::from_bytes(&bytes)?)
}

fn each_space(test: impl Fn(World, u64)) {
    for (seed, (metric, dimensions, tolerance, drift)) in (0..).zip(SPACES) {
        for keyed in [true, false] {
            println!("{metric:?} in {dimensions} dimensions at {tolerance}, keyed: {keyed}");
            test(World::new(keyed, metric, dimensions, tolerance, 2000, drift, seed), seed);
        }
    }
}

#[test]
fn decodes_every_kind_of_difference_with_honest_errors() {
    each_space(|mut world, seed| {
        world.plant(100);
        let decoded = decode(&world, Some(world.tolerance), 100, seed).unwrap();
        let (actual, reported) = world.check(&decoded.differences, world.tolerance);
        assert!(actual <= 2.0 * reported && reported <= 2.0 * actual, "errors of {actual} reported as {reported}");
    });
}

#[test]
fn decodes_a_difference_without_the_tables() {
    each_space(|mut world, seed| {
        world.plant(100);
        let ((remote, local), shape) = (world.sides(), world.shape(Some(world.tolerance), 100, seed));
        let mut difference = remote.sketch(&shape).unwrap();
        difference.subtract(&local.sketch(&shape).unwrap()).unwrap();
        world.check(&decode_difference(difference, Default::default()).unwrap().differences, world.tolerance);
    });
}

#[test]
fn finds_its_own_resolution() {
    each_space(|mut world, seed| {
        world.plant(100);
        let decoded = decode(&world, None, 100, seed).unwrap();
        world.check(&decoded.differences, world.tolerance.max(1e-6));
    });
}

#[test]
fn parts_merge_into_the_bytes_of_the_whole() {
    each_space(|world, seed| {
        for tolerance in [Some(world.tolerance), None] {
            let sketch = |rows| Rows { layout: &world.layout, rows }.sketch(&world.shape(tolerance, 20, seed)).unwrap();
            let (mut merged, rest) = (sketch(&world.remote[700..]), sketch(&world.remote[..700]));
            let part = merged.to_bytes().unwrap();
            merged.add(&rest).unwrap();
            assert!(merged.to_bytes().unwrap() == sketch(&world.remote).to_bytes().unwrap());
            merged.subtract(&rest).unwrap();
            assert!(merged.to_bytes().unwrap() == part);
        }
    });
}

#[test]
fn rows_near_the_tolerance_and_near_each_other_mostly_decode() {
    each_space(|mut world, _| {
        let tolerance = world.tolerance;
        for factor in [0.5, 0.9, 1.1, 1.5, 3.0] {
            (0..4).for_each(|_| world.add_moved(factor * tolerance));
            let first = world.fresh("");
            let neighbour = world.moved(&first, (1.0 + factor) * tolerance).vector;
            let second = recon_core::row::Row { vector: neighbour, ..world.fresh("") };
            world.remote.extend([first, second]);
        }
        let decoded: Vec<_> = (0..10).filter_map(|seed| decode(&world, Some(tolerance), 100, seed).ok()).collect();
        for decoded in &decoded {
            world.check(&decoded.differences, tolerance);
        }
        assert!(decoded.len() >= 9, "{} of 10 decoded", decoded.len());
    });
}

#[test]
fn a_key_bears_drift_that_splits_many_cells() {
    let mut world = World::new(true, Metric::L2, 384, 0.01, 20_000, 2.1e-4, 1);
    world.plant(90);
    (0..10).for_each(|_| world.add_moved(0.02));
    world.check(&decode(&world, Some(0.01), 100, 0).unwrap().differences, 0.01);
}

#[test]
fn the_drift_of_many_copies_does_not_add_up_in_a_missing_one() {
    for dimensions in [2, 48] {
        let mut world = World::new(false, Metric::L2, dimensions, 0.01, 500, 1e-6, 2);
        let row = world.fresh("");
        let twin = world.moved(&row, 1e-4);
        world.remote.extend(vec![row.clone(); 301]);
        world.local.extend(vec![twin; 300]);
        let decoded: Vec<_> = (0..10).filter_map(|seed| decode(&world, Some(0.01), 100, seed).ok()).collect();
        assert!(decoded.len() >= 7, "{} of 10 decoded", decoded.len());
        for Decoded { differences, .. } in decoded {
            assert_eq!(differences.len(), 1);
            assert!(distance(Metric::L2, differences[0].row(), &row) <= 0.01);
        }
    }
}

#[test]
fn a_pair_right_at_the_tolerance_is_reported_with_an_error_that_covers_it() {
    let mut world = World::new(true, Metric::L2, 2, 0.01, 2000, 2e-6, 4);
    world.add_moved(0.01);
    let reported: Vec<_> =
        (0..20).flat_map(|seed| decode(&world, Some(0.01), 100, seed).unwrap().differences).collect();
    // It may go either way, and its estimate is as often beyond the tolerance as within it.
    assert!((10..=20).contains(&reported.len()), "{} of 20 reported", reported.len());
    for difference in reported {
        assert_eq!(difference.row().record, world.remote[2000].record);
        assert!(distance(Metric::L2, difference.row(), &world.remote[2000]) <= 2.0 * difference.error());
    }
}

#[test]
fn every_hint_leads_to_a_sketch_that_decodes() {
    let hinted = |hint: &str, name: &str| {
        let rest = hint.split_once(&format!("{name} = "))?.1;
        rest.split([',', ' ']).next()?.trim_end_matches('.').parse::<f64>().ok()
    };
    let cases =
        [(1e-6, 1000, Cause::Limit), (1e-3, 20, Cause::Drift), (4e-3, 20, Cause::Drift), (0.1, 20, Cause::Drift)];
    for (drift, differences, cause) in cases {
        for (keyed, dimensions) in [(true, 32), (false, 32), (true, 2), (false, 2)] {
            println!("drift {drift}, keyed: {keyed}, {dimensions} dimensions");
            let mut world = World::new(keyed, Metric::L2, dimensions, 0.01, 4000, drift, 3);
            world.plant(differences);
            let error = decode(&world, Some(0.01), 30, 0).err().expect("the sketch is too small");
            assert_eq!(error.cause, cause, "{error:?}");
            let capacity = hinted(&error.hint, "capacity").unwrap() as usize;
            let decoded = decode(&world, Some(0.01), capacity, 0).unwrap_or_else(|next| panic!("{error:?} {next:?}"));
            assert_eq!(decoded.differences.len(), world.expected().len());
            if let Some(tolerance) = hinted(&error.hint, "tolerance") {
                world.tolerance = tolerance;
                let decoded =
                    decode(&world, Some(tolerance), 30, 0).unwrap_or_else(|next| panic!("{error:?} {next:?}"));
                world.check(&decoded.differences, tolerance);
            }
        }
    }
}

#[test]
fn at_capacity_999_decodes_in_1000_succeed() {
    for (capacity, trials) in [(1, 2000), (10, 2000), (100, 2000), (1000, 1000)] {
        for keyed in [true, false] {
            // Only missing rows, because every one of them is an unknown.
            let mut world = World::new(keyed, Metric::L2, 2, 0.001, 200, 2e-6, 0);
            let missing: Vec<_> = (0..capacity).map(|_| world.fresh("")).collect();
            world.remote.extend(missing);
            let decodes =
                |seed| decode(&world, Some(0.001), capacity, seed).is_ok_and(|d| d.differences.len() == capacity);
            let failures = (0..trials).filter(|&seed| !decodes(seed)).count();
            println!("capacity {capacity}, keyed: {keyed}: {failures} of {trials} failed");
            assert!(failures * 1000 <= trials as usize);
        }
    }
}

#[test]
fn no_row_of_a_long_table_hides_behind_the_footprint_of_a_difference() {
    let mut world = World::new(true, Metric::L2, 20, 0.001, 400_000, 3e-7, 0);
    (0..100).for_each(|_| world.add_moved(1.0));
    for seed in 0..4 {
        assert_eq!(decode(&world, Some(0.001), 100, seed).unwrap().differences.len(), 100);
    }
}
