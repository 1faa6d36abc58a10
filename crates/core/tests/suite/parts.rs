use std::collections::BTreeMap;

use recon_core::assignment::assign;
use recon_core::iblt::{Iblt, id_from};
use recon_core::least_squares::solve;
use recon_core::live::rateless;
use recon_core::random::Stream;
use recon_core::riblt::{Footprint, Sums};
use recon_core::wire::Reader;

#[test]
fn an_iblt_lists_duplicate_ids_with_their_counts() {
    let mut stream = Stream::new(0, "test");
    let [mut remote, mut local] = [(); 2].map(|()| Iblt::new(Iblt::buckets_for(300)).unwrap());
    let mut expected = BTreeMap::new();
    for index in 0..5000 {
        let (id, copies) = (id_from(stream.word()), [1 + stream.below(5), 1 + stream.below(5)]);
        let copies = if index < 300 { copies } else { [copies[0]; 2] };
        (0..copies[0]).for_each(|_| remote.insert_all(&[id], Some(&[index])));
        (0..copies[1]).for_each(|_| local.insert_all(&[id], Some(&[index])));
        expected.extend((copies[0] != copies[1]).then_some((id, (copies[0] as i64 - copies[1] as i64, index))));
    }
    assert!(remote.clone().peel().is_none());
    remote.merge(&local, -1);
    assert_eq!(
        BTreeMap::from_iter(remote.peel().unwrap().iter().map(|name| (name.id, (name.count, name.link)))),
        expected
    );
}

#[test]
fn sums_without_noise_come_back_exactly_even_where_peeling_stops() {
    let mut stream = Stream::new(0, "test");
    for (buckets, rows) in [(34, 16), (250, 100), (250, 225), (2000, 1800)] {
        let footprints: Vec<_> = (0..rows).map(|_| Footprint::new(stream.word(), buckets)).collect();
        let values: Vec<Vec<i64>> =
            (0..rows).map(|row| (0..1 + row % 40).map(|_| stream.word() as i64 >> 14 | 1).collect()).collect();
        let mut sums = Sums::new(buckets).unwrap();
        footprints.iter().zip(&values).for_each(|(footprint, value)| sums.add(footprint, value, 1).unwrap());
        let mut bytes = Vec::new();
        sums.write(&mut bytes).unwrap();
        let mut sums = Sums::read(&mut Reader::new(&bytes), buckets, 40, &mut 1_000_000).unwrap();
        let mut found = solve(&mut sums, &footprints).unwrap();
        found.iter_mut().for_each(|value| value.retain(|&x| x != 0));
        assert!(sums.is_zero() && found == values, "{rows} rows in {buckets} buckets");
    }
}

#[test]
fn rateless_symbols_decode_at_about_1_35_an_id() {
    let mut stream = Stream::new(0, "test");
    let ids: Vec<u64> = (0..20_003).map(|_| stream.word()).collect();
    let decode = |symbols: usize| {
        let mut both =
            [rateless::encode(&ids[1000..], 0..100).unwrap(), rateless::encode(&ids[1000..], 100..symbols).unwrap()]
                .concat();
        both.iter_mut().zip(rateless::encode(&ids[..19_003], 0..symbols).unwrap()).for_each(|(a, b)| a.toggle(b));
        rateless::decode(both).map(std::collections::BTreeSet::from_iter)
    };
    assert_eq!(decode(2400), None);
    assert_eq!(decode(2900), Some(ids[..1000].iter().chain(&ids[19_003..]).copied().collect()));
}

#[test]
fn assignment_is_the_cheapest_of_all() {
    fn cheapest(costs: &[Vec<f64>], taken: u32) -> f64 {
        let Some((row, rest)) = costs.split_first() else { return 0.0 };
        let free = (0..row.len()).filter(|column| taken >> column & 1 == 0);
        free.map(|column| row[column] + cheapest(rest, taken | 1 << column)).fold(f64::INFINITY, f64::min)
    }
    let mut stream = Stream::new(0, "test");
    for _ in 0..300 {
        let rows = 1 + stream.below(6);
        let columns = rows + stream.below(3);
        let costs: Vec<Vec<f64>> = (0..rows).map(|_| (0..columns).map(|_| stream.below(10) as f64).collect()).collect();
        let chosen = assign(rows, columns, |row, column| costs[row][column]);
        assert_eq!(std::collections::BTreeSet::from_iter(&chosen).len(), rows);
        assert_eq!(chosen.iter().zip(&costs).map(|(&column, row)| row[column]).sum::<f64>(), cheapest(&costs, 0));
    }
}
