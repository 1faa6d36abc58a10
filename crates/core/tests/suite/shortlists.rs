//! A measurement from the shortlists of shards, against that of the whole table and against brute force.

use recon_core::live::{Sample, Shortlist};
use recon_core::metric::Metric;
use recon_core::row::Row;

use crate::world::{SPACES, World, distance};

const SHARDS: usize = 3;
const SAMPLED: usize = 60;

fn sample<'a>(world: &World, settings: &'a recon_core::live::Settings) -> Sample<'a> {
    let mut sample = Sample::new(settings, world.remote.len());
    world.remote.iter().take(SAMPLED).for_each(|row| sample.push(row.clone()));
    sample
}

/// Neighbouring rows of the table lie on different shards.
fn shortlists(world: &World, sample: &Sample<'_>) -> Vec<u8> {
    let of_shard = |shard: usize| {
        let mut list = Shortlist::new(sample.bytes(), &world.layout, sample.settings().space).unwrap();
        world.local.iter().skip(shard).step_by(SHARDS).for_each(|row| list.add(row));
        list.to_bytes()
    };
    (0..SHARDS).flat_map(of_shard).collect()
}

#[test]
fn give_the_measurement_of_the_whole_table() {
    for (seed, (metric, dimensions, tolerance, drift)) in (0..).zip(SPACES) {
        for keyed in [true, false] {
            let mut world = World::new(keyed, metric, dimensions, tolerance, 3000, drift, seed);
            // Of the sampled rows, some are missing, some have changed, and some have copies under other keys.
            world.local.drain(..5);
            for index in 0..5 {
                world.local[index].vector = world.fresh("").vector;
            }
            for index in (5..25).flat_map(|index| [index; 2 * SHARDS]) {
                let copy = Row { vector: world.local[index].vector.clone(), ..world.fresh("") };
                world.local.push(copy);
            }
            let settings = world.settings(seed);
            let sample = sample(&world, &settings);
            let lists = shortlists(&world, &sample);
            let (listed, whole) = (sample.measure_shortlists(&lists), sample.measure(&mut world.sides().1));
            assert_eq!(format!("{:?}", listed.unwrap()), format!("{:?}", whole.unwrap()), "{metric:?}, {keyed}");
            // Three rows for the nearest two values, two namesakes and a stranger.
            assert!(lists.len() < 6 * SHARDS * sample.bytes().len(), "{} bytes", lists.len());
        }
    }
}

#[test]
fn have_each_sampled_rows_nearest_neighbour() {
    let world = World::new(true, Metric::L2, 48, 0.01, 3000, 1e-6, 1);
    let nearest = |(index, row): (usize, &Row<'_>)| {
        let others = world.local.iter().enumerate().filter(|&(other, _)| other != index);
        others.map(|(_, other)| distance(Metric::L2, row, other)).fold(f64::INFINITY, f64::min)
    };
    let mut expected: Vec<f64> = world.remote.iter().take(SAMPLED).enumerate().map(nearest).collect();
    expected.sort_by(f64::total_cmp);

    let settings = world.settings(1);
    let sample = sample(&world, &settings);
    let found = sample.measure_shortlists(&shortlists(&world, &sample)).unwrap();
    assert_eq!((found.local_rows, found.parts[0].nearest.len()), (3000, SAMPLED));
    assert!(found.parts[0].nearest.iter().zip(expected).all(|(found, expected)| (found - expected).abs() < 1e-9));
}

#[test]
fn show_a_value_that_most_rows_have() {
    let mut world = World::new(false, Metric::L2, 8, 0.01, 3000, 1e-4, 1);
    let common = world.remote[0].clone();
    for index in (0..3000).filter(|index| index % 5 > 0) {
        (world.remote[index], world.local[index]) = (common.clone(), world.moved(&common, 1e-4));
    }
    let settings = world.settings(1);
    let sample = sample(&world, &settings);
    let found = [sample.measure_shortlists(&shortlists(&world, &sample)), sample.measure(&mut world.sides().1)];
    let [listed, whole] = found.map(|found| found.unwrap().parts.remove(0));
    assert_eq!((listed.suggested_tolerance, listed.overlap), (whole.suggested_tolerance, whole.overlap));
}

#[test]
fn are_refused_when_cut_short() {
    let world = World::new(true, Metric::L2, 8, 0.01, 100, 1e-6, 1);
    let settings = world.settings(1);
    let sample = sample(&world, &settings);
    let lists = shortlists(&world, &sample);
    assert!(sample.measure_shortlists(&lists[..lists.len() - 1]).is_err());
}
