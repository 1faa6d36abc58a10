use recon_core::memory::Run;
use recon_core::metric::Metric;
use recon_core::row::Row;
use recon_core::summary::checksum::{Checksummer, GROUP_QUANTILE, agree, coarsen};
use recon_core::vector::Coords;

use crate::world::{SPACES, World};

fn diff(world: &World, seed: u64, memory: usize) -> Run {
    let (remote, local) = world.sides();
    let run = local.diff(remote, &recon_core::live::Settings { memory, ..world.settings(seed) }).unwrap();
    println!("{} differences, {} bytes, {} round trips", run.differences.len(), run.bytes, run.round_trips);
    world.check(&run.differences, 0.0);
    run
}

#[test]
fn equals_brute_force_at_any_drift_and_in_slices() {
    for (seed, (metric, dimensions, tolerance, _)) in (0..).zip(SPACES) {
        for (keyed, share) in
            [true, false].into_iter().flat_map(|keyed| [0.0, 0.001, 0.05, 0.3, 0.9].map(|share| (keyed, share)))
        {
            println!("{metric:?} in {dimensions} dimensions, keyed: {keyed}, drift of {share} tolerances");
            let mut world = World::new(keyed, metric, dimensions, tolerance, 2500, share * tolerance, seed);
            world.plant(40);
            for factor in [0.94, 1.06] {
                (0..10).for_each(|_| world.add_moved(factor * tolerance));
            }
            assert!(diff(&world, seed, 1 << 30).round_trips <= 18);
            diff(&world, seed, 1 << 16);
        }
    }
}

#[test]
fn cost_follows_the_difference_from_nothing_to_everything() {
    for keyed in [true, false] {
        let mut world = World::new(keyed, Metric::L2, 48, 0.01, 3000, 1e-7, 0);
        let copy = 3000 * 48 * 8;
        assert!(diff(&world, 0, 1 << 30).bytes < 1000);
        world.local = world.local.clone().iter().map(|row| world.moved(row, 1.0)).collect();
        assert!(diff(&world, 0, 1 << 30).bytes < copy * 115 / 100);
        world.local.clear();
        assert!(diff(&world, 0, 1 << 30).bytes < copy * 105 / 100);
        std::mem::swap(&mut world.local, &mut world.remote);
        assert!(diff(&world, 0, 1 << 30).bytes < 1000);
    }
}

#[test]
fn keyless_rows_are_checked_against_the_whole_table() {
    let mut world = World::new(false, Metric::L2, 48, 0.01, 1000, 0.0, 0);
    for index in 0..50 {
        let (remote, local) = (world.remote[index].clone(), world.local[50 + index].clone());
        let (remote, local) = (world.moved(&remote, 0.009), world.moved(&local, 0.009));
        world.remote.extend([remote.clone(), remote]);
        world.local.push(local);
    }
    assert!(diff(&world, 0, 1 << 30).differences.is_empty());
}

/// Gives each local row its twin's vector, moved by `by` in ℓ1 over two coordinates.
fn drift_in_two_coordinates(world: &mut World, by: impl Fn(usize) -> f64) {
    for (index, (remote, local)) in world.remote.iter().zip(&mut world.local).enumerate() {
        let mut xs = remote.vector.coords.numbers().into_owned();
        xs[index % 61] += 0.7 * by(index);
        xs[61 + index % 67] -= 0.3 * by(index);
        local.vector = Coords::F64(xs.into()).into();
    }
}

#[test]
fn drift_in_few_coordinates_costs_a_fraction_of_a_copy_under_l1() {
    for (keyed, ratio) in [true, false].into_iter().flat_map(|keyed| [4.0, 8.0, 16.0].map(|ratio| (keyed, ratio))) {
        let mut world = World::new(keyed, Metric::L1, 128, 0.01, 2000, 0.0, 0);
        drift_in_two_coordinates(&mut world, |index| 0.01 * if index % 200 == 0 { 1.002 } else { 1.0 / ratio });
        world.plant(10);
        let copy_of_singles = 2000 * 128 * 4;
        assert!(diff(&world, 1, 1 << 30).bytes < copy_of_singles / 4 + 100 * 128 * 8);
        diff(&world, 2, 1 << 17);
    }
}

#[test]
fn stable_lanes_stop_where_they_settle_nothing() {
    for keyed in [true, false] {
        let mut world = World::new(keyed, Metric::L1, 128, 0.01, 2000, 0.0, 0);
        drift_in_two_coordinates(&mut world, |index| 0.01 * [0.95, 1.05][index % 2]);
        assert!(diff(&world, 0, 1 << 30).bytes < 2000 * 128 * 8 * 105 / 100);
    }
}

#[test]
fn many_missing_hashes_are_found_among_their_near_misses() {
    for (bits, tolerance) in [(64, 5.0), (61, 1.0), (64, 11.0), (16, 2.0), (200, 9.5)] {
        let mut world = World::new(false, Metric::Hamming, bits, tolerance, 600, 0.0, bits as u64);
        (0..900).for_each(|index| world.add_moved(tolerance.floor() + f64::from(index % 2)));
        world.plant(400);
        diff(&world, 0, 1 << 30);
        diff(&world, 0, 1 << 17);
    }
}

#[test]
fn crowds_of_copies_that_move_together() {
    for (seed, (metric, dimensions, tolerance, _)) in (0..).zip(SPACES) {
        let mut world = World::new(false, metric, dimensions, tolerance, 0, 0.0, seed);
        for (by, spread) in [(1.5, 0.0), (0.9, 0.0), (1.02, 0.05), (0.98, 0.05), (1.3, 0.2)] {
            let remote = world.fresh("");
            let local = world.moved(&remote, by * tolerance);
            for _ in 0..60 {
                let rows = [&remote, &local].map(|row| world.moved(row, spread * tolerance));
                world.remote.push(rows[0].clone());
                world.local.push(rows[1].clone());
            }
        }
        diff(&world, seed, 1 << 30);
    }
}

#[test]
fn a_small_change_shows_beside_a_huge_coordinate() {
    for (keyed, huge) in [true, false].into_iter().flat_map(|keyed| [1e7, 1e9, 1e15, 1e300].map(|huge| (keyed, huge))) {
        let mut world = World::new(keyed, Metric::L2, 2, 0.001, 300, 0.0, 0);
        for (index, (remote, local)) in world.remote.iter_mut().zip(&mut world.local).enumerate() {
            remote.vector = Coords::F64(vec![huge, index as f64].into()).into();
            local.vector = Coords::F64(vec![huge, index as f64 + [0.0, 0.0009, 0.0011][index % 3]].into()).into();
        }
        assert_eq!(diff(&world, 0, 1 << 30).differences.len(), if keyed { 100 } else { 200 });
    }
}

/// How many of a million seeds let two changed rows cancel in the checksum of a group that holds both.
fn cancellations(change: impl Fn(&mut [Vec<f64>; 2])) -> usize {
    let mut world = World::new(true, Metric::L2, 2, 1.0, 2, 0.0, 0);
    let mut vectors = [vec![3.0, 4.0], vec![3.0, 5.05]];
    let with = |rows: &[Row<'static>], vectors: &[Vec<f64>; 2]| -> Vec<Row<'static>> {
        rows.iter()
            .zip(vectors)
            .map(|(row, xs)| Row { vector: Coords::F64(xs.clone().into()).into(), ..row.clone() })
            .collect()
    };
    world.local = with(&world.local, &vectors);
    change(&mut vectors);
    world.remote = with(&world.remote, &vectors);
    let cancels = |&seed: &u64| {
        let mut checksummer = Checksummer::new(world.layout.clone(), world.settings(0).space, seed);
        let [remote, local] = [&world.remote, &world.local].map(|rows| {
            let [a, b] = [0, 1].map(|index| checksummer.checksum(&rows[index]).1);
            std::array::from_fn(|i| a[i].wrapping_add(b[i]))
        });
        agree(&local, &coarsen(&remote), GROUP_QUANTILE)
    };
    (0..1_000_000).filter(cancels).count()
}

#[test]
fn swapped_vectors_do_not_cancel() {
    assert_eq!(cancellations(|vectors| vectors.swap(0, 1)), 0);
}

#[test]
fn opposite_moves_do_not_cancel() {
    assert_eq!(cancellations(|[a, b]| (a[0], b[0]) = (a[0] + 1.05, b[0] - 1.05)), 0);
}

#[test]
fn many_short_rows_that_all_drift_are_matched_by_bands() {
    let mut world = World::new(false, Metric::Hamming, 64, 6.0, 12_000, 1.0, 0);
    world.plant(40);
    assert!(diff(&world, 0, 1 << 30).bytes < 12_000 * 14);
}
