//! Changes that are a round number of radii, which summaries that are kept modulo a few radii must not lose.

use recon_core::edition::Edition;
use recon_core::metric::Metric;
use recon_core::vector::Coords;

use crate::world::World;

/// On how many of 40 seeds a live run misses that one coordinate of one row moved by `change`.
fn misses(edition: Edition, keyed: bool, metric: Metric, dimensions: usize, tolerance: f64, change: f64) -> usize {
    let mut world = World::new(keyed, metric, dimensions, tolerance, 50, 0.0, 1);
    world.layout.edition = edition;
    for (index, (remote, local)) in world.remote.iter_mut().zip(&mut world.local).enumerate() {
        let mut numbers = vec![index as f64; dimensions];
        remote.vector = Coords::F64(numbers.clone().into()).into();
        numbers[0] += if index == 7 { change } else { 0.0 };
        local.vector = Coords::F64(numbers.into()).into();
    }
    let (remote, local) = world.sides();
    let found = |seed| local.diff(remote, &world.settings(seed)).unwrap().differences.len();
    (0..40).filter(|&seed| found(seed) != world.expected().len()).count()
}

#[test]
fn a_round_number_of_radii_is_lost_by_the_first_edition_alone() {
    for (keyed, metric, dimensions, tolerance, change) in [
        (true, Metric::L2, 2, 0.001, 741.455),
        (true, Metric::L1, 2, 1e-6, 1024.0),
        (false, Metric::L2, 16, 1e-6, 1024.0),
        (false, Metric::L2, 24, 1.0 / 1024.0, 4096.0),
    ] {
        let missed = Edition::ALL.map(|edition| misses(edition, keyed, metric, dimensions, tolerance, change));
        assert!(missed[0] == 0 && missed[1] >= 20, "{missed:?} of a change by {change} at {tolerance}");
    }
}
