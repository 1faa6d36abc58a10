//! Random tables of awkward numbers, through every method, against brute force.
//!
//! The test runs a fixed set of cases. With `RECON_FUZZ_SECONDS` it runs for that long, from `RECON_FUZZ_SEED` or a
//! fresh seed.
//!
//! The guarantees allow rare misses, which depend on the hash seed and not on the input. So an input that goes wrong is
//! run again under other hash seeds, and is a fault if it goes wrong again. Misses are counted, and held to their rates.

mod case;
mod oracle;
mod product;

use std::collections::BTreeMap;
use std::io::Write;
use std::panic::catch_unwind;
use std::time::{Instant, SystemTime};

use case::{Case, Method};
use oracle::{Flaw, Oracle};
use recon_core::error::Cause;
use recon_core::random::derive;

const QUICK_CASES: u64 = 1000;

/// Cases too rare for the quick set, each of which has shown a fault.
const REGRESSIONS: [u64; 14] = [
    1471,
    1_002_802,
    1_005_159,
    1_023_189,
    3_018_317,
    3_019_180,
    79_289_800_136_488,
    79_289_800_253_734,
    82_784_652_415_524,
    82_784_652_422_089,
    82_784_652_437_753,
    122_906_361_388_345,
    162_901_176_898_661,
    173_200_093_698_380,
];

/// An input that is wrong once in 10,000 recurs twice in so many reruns once in 5,000 times.
const RERUNS: u64 = 200;

/// A hint is an estimate, so it may take a few in a row.
const MOST_HINTS: usize = 4;

/// Larger sketches take too long here. No table has so many rows.
const MOST_CAPACITY: usize = 20_000;

#[derive(Default, Debug)]
struct Tally {
    cases: u64,
    answered: u64,
    /// Answered after a refusal, with the capacity of its hint.
    hinted: u64,
    refused: u64,
    easy: u64,
    changed_rows: u64,
    /// Flaws that other hash seeds did not repeat.
    misses: BTreeMap<Flaw, u64>,
}

enum Outcome {
    Answered,
    Hinted,
    Refused,
}

fn attempt(case: &Case, oracle: &Oracle, seed: u64) -> Result<Outcome, Flaw> {
    let mut capacity = case.capacity;
    for hints in 0..=MOST_HINTS {
        let error = match catch_unwind(|| product::run(case, capacity, seed)).map_err(|_| Flaw::Panicked)? {
            Ok(answer) => {
                return oracle.judge(&answer).map(|()| if hints == 0 { Outcome::Answered } else { Outcome::Hinted });
            }
            Err(error) => error,
        };
        let is_live = matches!(case.method, Method::Live | Method::Sliced);
        if is_live || !matches!(error.cause, Cause::Drift | Cause::Limit) || oracle.is_easy() {
            return Err(Flaw::Refused);
        }
        let hinted =
            error.hint.split_once("capacity = ").and_then(|(_, rest)| rest.split([',', '.']).next()?.parse().ok());
        capacity = match hinted {
            Some(hinted) if hinted > capacity && hinted <= MOST_CAPACITY => hinted,
            // No capacity settles crowded rows, and a pair right at the tolerance takes a vast one.
            _ if error.cause == Cause::Drift && hinted.is_none_or(|hinted| hinted > MOST_CAPACITY) => {
                return Ok(Outcome::Refused);
            }
            _ => break,
        };
    }
    Err(Flaw::BadHint)
}

/// How many reruns must repeat a flaw for it to be a fault. Only wrong answers have a promised rate of 1 in 10,000.
fn recurrences(flaw: Flaw) -> usize {
    match flaw {
        Flaw::Panicked => 0,
        Flaw::Missed | Flaw::Invented | Flaw::Blind => 2,
        Flaw::Refused => 4,
        // One large move makes noise whose tail is far from normal, and a gauge is off by an eighth.
        Flaw::Understated | Flaw::BadHint => RERUNS as usize / 10,
    }
}

/// Runs one case, and returns its fault.
fn examine(seed: u64, tallies: &mut BTreeMap<Method, Tally>) -> Option<String> {
    let case = Case::draw(seed);
    let (oracle, tally) = (Oracle::new(&case), tallies.entry(case.method).or_default());
    tally.cases += 1;
    tally.easy += u64::from(oracle.is_easy());
    tally.changed_rows += oracle.changed() as u64;
    match attempt(&case, &oracle, derive(seed, 0)) {
        Ok(Outcome::Answered) => tally.answered += 1,
        Ok(Outcome::Hinted) => tally.hinted += 1,
        Ok(Outcome::Refused) => tally.refused += 1,
        Err(flaw) => {
            let again = (1..=RERUNS).filter(|&rerun| attempt(&case, &oracle, derive(seed, rerun)).err() == Some(flaw));
            if again.take(recurrences(flaw)).count() == recurrences(flaw) {
                return Some(format!("{flaw:?}: RECON_FUZZ_SEED={seed}: {}", case.describe()));
            }
            say(&format!("a miss, {flaw:?}: RECON_FUZZ_SEED={seed}: {}", case.describe()));
            *tally.misses.entry(flaw).or_default() += 1;
        }
    }
    None
}

/// A count that rare events with this mean exceed less than once in 10,000.
fn at_most(mean: f64) -> u64 {
    (mean + 4.0 * mean.sqrt() + 2.0) as u64
}

/// What is wrong with a method's counts.
fn complaints(method: Method, tally: &Tally) -> Vec<String> {
    let misses = |flaws: &[Flaw]| flaws.iter().filter_map(|flaw| tally.misses.get(flaw)).sum::<u64>();
    let wrong = match method {
        Method::Live | Method::Sliced => 1e-6 * tally.changed_rows as f64,
        Method::Sketch | Method::Difference => 1e-4 * tally.cases as f64,
        Method::NoTolerance | Method::NoToleranceDifference => 1e-3 * tally.cases as f64,
    };
    let checks = [
        (misses(&[Flaw::Missed, Flaw::Invented, Flaw::Blind]) <= at_most(wrong), "too many wrong answers"),
        (misses(&[Flaw::Refused]) <= at_most(1e-3 * tally.easy as f64), "too many easy cases refused"),
        (tally.cases < 100 || tally.easy > 0, "no easy case"),
        (tally.cases < 100 || 2 * (tally.answered + tally.hinted) > tally.cases, "most cases refused"),
    ];
    checks.into_iter().filter(|check| !check.0).map(|check| format!("{method:?}: {}", check.1)).collect()
}

/// Writes past the test harness, which shows the output only of a test that fails.
#[expect(clippy::explicit_write)]
fn say(line: &str) {
    writeln!(std::io::stderr(), "numbers: {line}").unwrap();
}

#[test]
fn numbers_agree_with_brute_force() {
    let variable = |name: &str| std::env::var(name).ok().map(|text| text.parse::<u64>().expect(name));
    let seconds = variable("RECON_FUZZ_SECONDS");
    let fresh = || derive(SystemTime::UNIX_EPOCH.elapsed().unwrap().as_nanos() as u64, 0) >> 16;
    let first = variable("RECON_FUZZ_SEED").unwrap_or_else(|| seconds.map_or(0, |_| fresh()));
    say(&format!("from RECON_FUZZ_SEED={first}"));

    let (start, mut tallies, mut faults) = (Instant::now(), BTreeMap::new(), Vec::new());
    let goes_on =
        |&case: &u64| seconds.map_or(case < QUICK_CASES, |seconds| case == 0 || start.elapsed().as_secs() < seconds);
    let regressions = REGRESSIONS.into_iter().filter(|_| seconds.is_none());
    for seed in (0..).take_while(goes_on).map(|case| first.wrapping_add(case)).chain(regressions) {
        faults.extend(examine(seed, &mut tallies).inspect(|fault| say(fault)));
    }
    for (&method, tally) in &tallies {
        say(&format!("{method:?}: {tally:?}"));
        faults.extend(complaints(method, tally));
    }
    let (cases, misses) =
        tallies.values().fold((0, 0), |(a, b), tally| (a + tally.cases, b + tally.misses.values().sum::<u64>()));
    say(&format!("{cases} cases, {} faults, {misses} misses", faults.len()));
    assert!(
        faults.is_empty(),
        "to run one case, set its seed and RECON_FUZZ_SECONDS=0:\n{}",
        faults[..faults.len().min(20)].join("\n")
    );
}
