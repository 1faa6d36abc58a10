//! `recon-evaluate EXPERIMENT DATA_DIRECTORY EFFORT` prints the experiment's records as JSON. `EFFORT` multiplies the
//! number of trials.

use std::error::Error;
use std::path::Path;

use recon_evaluate::data::Real;
use recon_evaluate::{cost, earth_movers, gap, hashes, lower_bound, riblt, transport, worst};
use serde_json::to_string;

fn main() -> Result<(), Box<dyn Error>> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let [experiment, directory, effort] = &arguments[..] else {
        return Err("usage: recon-evaluate EXPERIMENT DATA_DIRECTORY EFFORT".into());
    };
    let effort: f64 = effort.parse()?;
    let trials = |count: u64| (count as f64 * effort).ceil().max(1.0) as u64;
    let real = || Real::load(Path::new(directory));
    let records = match experiment.as_str() {
        "collisions" => to_string(&hashes::collisions(trials(2000))),
        "splits" => to_string(&hashes::splits(trials(5))),
        "misses" => to_string(&hashes::misses(trials(4000))),
        "solver" => to_string(&transport::samples()),
        "earth_movers" => to_string(&earth_movers::sweeps(&real()?, trials(20))),
        "load" => to_string(&riblt::load(trials(100))),
        "spread" => to_string(&riblt::spread(trials(20))),
        "worst" => to_string(&worst::attack(trials(10_000))),
        "gap" => to_string(&gap::sweeps(&real()?, trials(2))),
        "lower_bound" => to_string(&lower_bound::sweep(trials(4))),
        "sizes" => to_string(&cost::sizes(&real()?)),
        "times" => to_string(&cost::times(&real()?, trials(5))),
        _ => return Err(format!("no experiment is called {experiment}").into()),
    };
    println!("{}", records?);
    Ok(())
}
