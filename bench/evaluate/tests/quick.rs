//! A slice of the evaluation that takes seconds and needs no real data.

use recon_core::difference::Difference;
use recon_core::metric::Metric;
use recon_evaluate::data::{Sampler, Source};
use recon_evaluate::tables::{Tables, points};
use recon_evaluate::worst::Truth;
use recon_evaluate::{earth_movers, gap, hashes, lower_bound, riblt, transport, worst};

#[test]
fn pairs_beyond_the_tolerance_seldom_share_a_cell() {
    let rates = hashes::collisions(400);
    for family in rates.chunk_by(|a, b| a.family == b.family) {
        let (near, far) = (&family[0], &family[family.len() - 1]);
        assert!(near.rate > 0.7, "{}: {} of close pairs", near.family, near.rate);
        assert!(far.rate <= far.miss + 3.0 * far.standard_error, "{}: {} of far pairs", far.family, far.rate);
    }
}

#[test]
fn a_repair_comes_near_the_best_in_any_dimension_and_beats_the_quadtree() {
    for (metric, dimensions) in [Metric::L2, Metric::L1].into_iter().flat_map(|m| [2, 16, 128].map(|d| (m, d))) {
        for seed in 0..3 {
            let methods = earth_movers::Case::clustered(metric, dimensions).run(seed).methods;
            let [ours, quadtree, nothing] = ["sketch", "quadtree", "nothing"].map(|method| methods[method].ratio);
            assert!(ours <= 1.1 && nothing > 100.0, "{metric:?} in {dimensions}: {ours}, from {nothing}");
            assert!(dimensions < 16 || quadtree > 2.0 * ours, "{metric:?} in {dimensions}: quadtree at {quadtree}");
        }
    }
}

#[test]
fn bit_strings_are_repaired_though_every_one_drifted() {
    for seed in 0..5 {
        let case = earth_movers::Case { rows: 100, ..earth_movers::Case::clustered(Metric::Hamming, 256) };
        let methods = case.run(seed).methods;
        let [ours, nothing] = ["sketch", "nothing"].map(|method| methods[method].exact.unwrap());
        assert!(ours <= 1.5 && nothing > 5.0, "{ours}, from {nothing}");
        assert!(methods.values().all(|outcome| outcome.ratio >= outcome.exact.unwrap() - 1e-9));
    }
}

#[test]
fn the_solver_agrees_with_trying_every_pairing() {
    fn cheapest(costs: &[Vec<f64>], taken: u32, skips: usize) -> f64 {
        let Some((row, rest)) = costs.split_first() else { return 0.0 };
        let paired = (0..row.len())
            .filter(|&at| taken >> at & 1 == 0)
            .map(|at| row[at] + cheapest(rest, taken | 1 << at, skips));
        paired.chain(skips.checked_sub(1).map(|skips| cheapest(rest, taken, skips))).fold(f64::INFINITY, f64::min)
    }
    for (seed, k) in (0..20).flat_map(|seed| [0, 1, 3].map(|k| (seed, k))) {
        let twins = Sampler::new(Metric::L2, 2, seed).twins(Source::Clustered { drift: 1.0 }, 7);
        let tables = Tables::split(Metric::L2, twins, 0, 0);
        let (a, b) = (points(&tables.remote), points(&tables.local));
        let [xs, ys] = [&a, &b].map(|side| Vec::from_iter(side.clone().map(|point| point.numbers())));
        let costs =
            Vec::from_iter(xs.iter().map(|x| Vec::from_iter(ys.iter().map(|y| (x[0] - y[0]).hypot(x[1] - y[1])))));
        assert!((transport::exact(Metric::L2, a, b, k) / cheapest(&costs, 0, k) - 1.0).abs() < 1e-6);
    }
}

#[test]
fn least_squares_spreads_less_error_than_peeling() {
    let spread = riblt::spread(1);
    let mean = |method| spread.iter().find(|found| found.method == method && found.buckets == 200).unwrap().mean;
    let predicted = (30_000.0f64 / (200.0 - 100.0)).sqrt();
    assert!(mean("least squares") < 1.2 * predicted && mean("peeling") > 1.5 * predicted);
}

#[test]
fn the_worst_inputs_get_right_answers_or_none() {
    for attack in worst::attack(200) {
        assert!(attack.verdicts.wrong == 0 && attack.verdicts.right >= 50, "{}", attack.input);
    }
}

#[test]
fn the_judge_rejects_wrong_answers() {
    let twins = Sampler::new(Metric::L2, 2, 0).twins(Source::Clustered { drift: 1e-6 }, 50);
    let tables = Tables::split(Metric::L2, twins, 2, 0);
    let judge = Truth::new(&tables, 1e-3);
    let answer = |rows: &[usize]| {
        Vec::from_iter(rows.iter().map(|&row| Difference::Missing { remote: tables.remote[row].clone(), error: 0.0 }))
    };
    assert!(judge.accepts(&answer(&[48, 49])));
    assert!([&[48][..], &[48, 48], &[0, 48, 49]].iter().all(|rows| !judge.accepts(&answer(rows))));
}

#[test]
fn a_gap_run_leaves_no_remote_row_uncovered() {
    for (base, gap) in [gap::Case::hamming(), gap::Case::l1()].into_iter().flat_map(|base| [(base, 4.0), (base, 256.0)])
    {
        let trial = gap::Case { gap, rows: 1000, ..base }.run(0);
        assert_eq!(trial.live.uncovered, 0);
        assert!(gap < 256.0 || trial.live.bytes < trial.paper.bytes.min(trial.copy_bytes / 10));
    }
}

#[test]
fn a_sketch_refuses_the_hard_instance_and_a_live_run_solves_it() {
    let outcome = lower_bound::run(1024, 10);
    assert_eq!((outcome.sketch.refused, outcome.live_exact), (10, 10));
}
