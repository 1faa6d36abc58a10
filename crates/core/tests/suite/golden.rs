//! Released formats, pinned. A file under `tests/golden` never changes: a new format or protocol gets a new folder.

use std::path::PathBuf;

use recon_core::difference::Difference;
use recon_core::edition::Edition;
use recon_core::live;
use recon_core::memory::{Loopback, Rows};
use recon_core::row::fields;
use recon_core::sketch::{Format, Sketch};
use recon_core::tracking::{self, Basis, Scheme};
use recon_core::vector::{Coords, Vector};
use recon_core::wire::to_bytes;

use crate::fixture::{CASES, Fixture};
use crate::tracking::Stored;

fn path(folder: String, name: &str) -> PathBuf {
    [env!("CARGO_MANIFEST_DIR"), "tests/golden", &folder, name].iter().collect()
}

/// With `RECON_ADD_GOLDEN` set, a file that is not there yet is written.
fn assert_pinned(path: PathBuf, bytes: &[u8]) {
    if !path.exists() && std::env::var_os("RECON_ADD_GOLDEN").is_some() {
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        std::fs::write(&path, bytes).unwrap();
    }
    assert!(std::fs::read(&path).unwrap() == bytes, "{} no longer matches", path.display());
}

fn assert_planted(differences: &[Difference], keyed: bool) {
    let id = |difference: &Difference| {
        String::from_utf8(fields(&difference.row().record).next().unwrap().unwrap().to_vec()).unwrap()
    };
    let mut found: Vec<_> =
        differences.iter().map(|difference| format!("{} {}", difference.kind(), id(difference))).collect();
    found.sort();
    let expected: &[&str] = match keyed {
        true => &["changed 50", "extra 100", "missing 0", "missing 1"],
        false => &["extra 100", "extra 50", "missing 0", "missing 1", "missing 50"],
    };
    assert_eq!(found, expected);
}

#[test]
fn sketches_keep_their_bytes_and_every_released_format_decodes() {
    for (case, (name, keyed, ..)) in CASES.into_iter().enumerate() {
        let fixture = Fixture::new(case);
        let without_tolerance =
            ["keyless-l2", "keyed-hamming"].contains(&name).then(|| (format!("{name}-layers"), false));
        for (name, with_tolerance) in [(name.to_string(), true)].into_iter().chain(without_tolerance) {
            // Format 2 always has a tolerance.
            let formats = [Format::One].into_iter().chain(with_tolerance.then_some(Format::Two(Default::default())));
            for format in formats {
                let file = path(format!("format-{}", format.number()), &format!("{name}.sketch"));
                let mut shape = fixture.shape(with_tolerance);
                shape.format = format;
                assert_pinned(file.clone(), &fixture.remote().sketch(&shape).unwrap().to_bytes().unwrap());
                let stored = Sketch::from_bytes(&std::fs::read(file).unwrap()).unwrap();
                assert_eq!(stored.shape, shape);
                assert_planted(&fixture.local().decode(&stored).unwrap().differences, keyed);
            }
        }
    }
}

#[test]
fn tracking_keeps_its_pages() {
    for (case, (name, _, metric, ..)) in CASES.into_iter().enumerate().filter(|(_, (_, keyed, ..))| *keyed) {
        let (fixture, mut pages) = (Fixture::new(case), Stored::default());
        let live::Settings { layout, space, .. } = fixture.settings();
        // So many rows need a branch.
        let rows = [fixture.remote().rows, fixture.local().rows].concat();
        let scheme = Scheme { basis: Basis::of(&layout, space, 0), layout, metric };
        tracking::build(&mut Rows { layout: &scheme.layout, rows: &rows }, &mut pages, &scheme, 1 << 20).unwrap();
        assert!(pages.0.len() > 1);
        assert_pinned(path("tracking-1".into(), &format!("{name}.pages")), &to_bytes(&pages.0));
    }
}

#[test]
fn live_runs_keep_their_messages() {
    Edition::ALL.into_iter().for_each(assert_messages_pinned);
}

fn assert_messages_pinned(edition: Edition) {
    for (case, (name, keyed, ..)) in CASES.into_iter().enumerate() {
        let (fixture, mut differences) = (Fixture::new(case), Vec::new());
        let mut settings = fixture.settings();
        settings.layout.edition = edition;
        let mut link = Loopback::new(Rows { layout: &settings.layout, ..fixture.remote() }, &settings);
        let mut sink = |difference| {
            differences.push(difference);
            Ok(())
        };
        live::diff(&mut Rows { layout: &settings.layout, ..fixture.local() }, &mut link, &settings, &mut sink).unwrap();
        assert_planted(&differences, keyed);
        assert_pinned(
            path(format!("protocol-{}", edition.protocol()), &format!("{name}.messages")),
            &to_bytes(&link.transcript),
        );
    }
}

/// The fixtures' numbers all fit in halves, so their messages have no packed exponents.
#[test]
fn packed_floats_keep_their_bytes() {
    let xs: Vec<f32> = (1..=64).map(|index| (index as f32 - 20.5) / 300.0).collect();
    let mut bytes = Vec::new();
    Vector::from(Coords::F32(xs.into())).write_packed(&mut bytes);
    assert!((2 * 64..4 * 64).contains(&bytes.len()));
    assert_pinned(path("protocol-2".into(), "packed.vector"), &bytes);
}
