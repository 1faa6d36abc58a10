"""One sketch reconciles 20,000 real embeddings, in few bytes, or says why it cannot."""

import numpy as np
import pytest
from support import real_data
from support.checks import advice, agree, assert_same, reconcile, refused, tally, true_errors
from support.methods import SKETCH
from support.real_data import EMBEDDINGS, HUNDRED, HUNDRED_KEYLESS, Damage, Options, keyed_by
from support.sides import Pair, only
from support.tables import TOLERANCE, Counts

from harness.datasets import Drift

THOUSAND = Damage(700, 150, 150)


def hundred(pair: Pair, key: str | None) -> tuple[Options, Counts]:
    damage = HUNDRED if key is None else HUNDRED_KEYLESS
    options = real_data.embeddings(pair, "rerun", damage) | keyed_by(key) | {"capacity": 100}
    return options, Counts(34, 33, 33) if key is None else Counts(50, 50)


@pytest.mark.parametrize(("major", "key"), [(15, None), (18, None), (18, "")])
def test_a_full_sketch_decodes_and_repairs(pair: Pair, key: str | None) -> None:
    options, counts = hundred(pair, key)
    with pair.local.connection.transaction(force_rollback=True):
        report = reconcile(SKETCH, pair, counts, **options)
    assert report["remote_rows"] == EMBEDDINGS
    assert report["local_rows"] == EMBEDDINGS - counts.missing + counts.extra


@only(18)
def test_keyless_rows_bring_their_other_columns(pair: Pair) -> None:
    options = real_data.embeddings(pair, "rerun", HUNDRED_KEYLESS) | keyed_by("", ignore="")
    with pair.local.connection.transaction(force_rollback=True):
        reconcile(SKETCH, pair, Counts(50, 50), **options)


@only(18)
def test_error_estimates_the_true_error(pair: Pair, key: str | None) -> None:
    options, _ = hundred(pair, key)
    reported, expected = SKETCH.diff(pair, **options), SKETCH.truth(pair, **options)
    errors = true_errors(reported, expected, "missing")
    estimates = [row["error"] for row in reported if row["kind"] == "missing"]
    assert errors.max() <= TOLERANCE
    assert 0.5 <= np.mean(estimates) / errors.mean() <= 2
    assert {row["error"] for row in reported if row["kind"] == "extra"} == {0}


@only(18)
@pytest.mark.parametrize(("tolerance", "factor"), [(TOLERANCE, 6), (None, 25)])
def test_size_follows_capacity(
    pair: Pair, key: str | None, tolerance: float | None, factor: int
) -> None:
    rel = hundred(pair, key)[0]["remote_rel"]
    columns = {"key": "id"} if key is None else {"key": "", "ignore": "id, title"}
    sketch = pair.remote.sketch(rel, tolerance=tolerance, capacity=100, **columns)
    size = pair.local.value("SELECT length(%s::recon.sketch::bytea)", sketch)
    assert size <= factor * 100 * real_data.binary_size(pair.remote, rel) / EMBEDDINGS


@only(18)
@pytest.mark.parametrize(
    ("key", "drift", "damage", "tolerance", "states"),
    [
        (None, "rerun", THOUSAND, TOLERANCE, "54000"),
        ("", "rerun", THOUSAND, TOLERANCE, "54000"),
        (None, "fp16", HUNDRED_KEYLESS, 0.001, "22000"),
        # Keyless, rows that drift apart look like differences, so either cause may be named.
        ("", "fp16", HUNDRED_KEYLESS, TOLERANCE, "22000 54000"),
    ],
)
def test_a_refusal_says_what_will_decode(
    pair: Pair, key: str | None, drift: Drift, damage: Damage, tolerance: float, states: str
) -> None:
    options = real_data.embeddings(pair, drift, damage) | keyed_by(key) | {"tolerance": tolerance}
    with refused(*states.split()) as caught:
        SKETCH.diff(pair, capacity=100, **options)
    suggestions = advice(caught.value)
    assert "capacity" in suggestions
    for name, value in suggestions.items():
        agree(SKETCH, pair, None, **options | {"capacity": 100, name: value})


@only(18)
def test_drift_as_large_as_the_gaps_between_rows_is_refused(pair: Pair, key: str | None) -> None:
    options = real_data.embeddings(pair, "int8", HUNDRED) | keyed_by(key)
    with refused("22000", "54000"):
        SKETCH.diff(pair, tolerance=0.5, capacity=200, **options)


@only(18)
def test_with_no_tolerance_the_same_rows_are_found(pair: Pair, key: str | None) -> None:
    options, counts = hundred(pair, key)
    expected = SKETCH.truth(pair, **options)
    assert tally(expected) == counts
    reported = SKETCH.diff(pair, **options | {"tolerance": None})
    assert_same(reported, expected, SKETCH, tolerance=TOLERANCE)
    assert 0 < pair.local.one("last_run")["resolution"] < 0.5
