"""`recon.measure` finds a tolerance between drift and the spacing of rows."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from support import real_data
from support.checks import agree, tally
from support.methods import LIVE
from support.real_data import EMBEDDINGS, HUNDRED, Array, Options, keyed_by
from support.sides import Pair, Record, both_protocols, only
from support.tables import PLANTED, Counts, plant, point

from harness import datasets

ROWS = 1000
"""A table this short is sampled whole."""


def load(pair: Pair, kind: str, local: Array, remote: Array) -> None:
    for side, vectors in (pair.local, local), (pair.remote, remote):
        side.run(f"CREATE TABLE items (id bigint PRIMARY KEY, embedding {kind})")
        rows = ((n, real_data.binary(kind, vector)) for n, vector in enumerate(vectors))
        real_data.copy_in(side, "items", ["int8", "bytea"], rows)


def replaced(drifted: Array, share: float) -> Array:
    """The first half of the rows, of which the first `share` come from the second half."""
    rows = len(drifted) // 2
    count = int(share * rows)
    return np.concatenate([drifted[rows : rows + count], drifted[count:rows]])


def described(key: str | None) -> Options:
    return {} if key is None else {"key": "", "ignore": "id"}


def measured(pair: Pair, **options: object) -> tuple[Record, str]:
    """The result of a call, and its warnings."""
    pair.local.notices.clear()
    return pair.local.one("measure", pair.peer, "items", **options), pair.local.said("WARNING")


@only(18)
@pytest.mark.parametrize("drift", ["rerun", "fp16"])
def test_real_embeddings(pair: Pair, key: str | None, drift: datasets.Drift) -> None:
    options = real_data.embeddings(pair, drift, HUNDRED) | keyed_by(key)
    arguments = {name: value for name, value in options.items() if name != "twin"}
    result = pair.local.one("measure", pair.peer, **arguments)

    base = datasets.embeddings(EMBEDDINGS, "base")
    drifts = np.linalg.norm(base - datasets.embeddings(EMBEDDINGS, drift), axis=1)
    nearest = np.partition(cdist(base[:100], base), 1, axis=1)[:, 1]
    assert result["drift_median"] == pytest.approx(np.median(drifts), rel=0.2)
    assert result["nearest_median"] == pytest.approx(np.median(nearest), rel=0.3)
    assert drifts.max() < result["suggested_tolerance"] < result["nearest_p1"]
    assert result["drift_median"] <= result["drift_p99"] < result["suggested_tolerance"]
    assert (bool(result["details"].get("overlap")), pair.local.said("WARNING")) == (False, "")

    counts = Counts(34, 33, 33) if key is None else Counts(56, 55)
    agree(LIVE, pair, counts, tolerance=result["suggested_tolerance"], **options)
    assert pair.local.one("last_run")["bytes_received"] < 1_000_000


@pytest.mark.parametrize("metric", ["l2", "l1", "cosine"])
@both_protocols
def test_the_suggestion_separates_drift_from_change(
    items: Pair, key: str | None, metric: str
) -> None:
    result = items.local.one("measure", items.peer, "items", key=key, metric=metric)
    assert list(result) == [
        *("rows_sampled", "drift_median", "drift_p99", "nearest_p1", "nearest_median"),
        *("suggested_tolerance", "details"),
    ]
    assert 0 < result["rows_sampled"] <= 300
    tolerance = result["suggested_tolerance"]
    agree(LIVE, items, PLANTED.under(key), key=key, metric=metric, tolerance=tolerance)


def test_overlap_is_reported(pair: Pair) -> None:
    plant(pair, dimensions=2, drift=0.2)
    result = pair.local.one("measure", pair.peer, "items")
    assert result["drift_p99"] > result["nearest_p1"]
    assert result["details"]["overlap"] is True
    assert "overlap" in pair.local.said("WARNING")


def test_exact_copies(pair: Pair) -> None:
    plant(pair, drift=0)
    result = pair.local.one("measure", pair.peer, "items")
    assert result["drift_median"] == 0
    agree(LIVE, pair, PLANTED, tolerance=result["suggested_tolerance"])


@both_protocols
def test_a_filter_limits_the_sample(items: Pair) -> None:
    result = items.local.one("measure", items.peer, "items", filter="id BETWEEN 101 AND 140")
    assert result["rows_sampled"] == 40


@only(18)
@pytest.mark.parametrize("share", [0, 0.3])
def test_int8_drift_is_cheap_to_run_and_hides_nothing_in_silence(
    pair: Pair, key: str | None, share: float
) -> None:
    rows = 2 * ROWS
    base, drifted = datasets.embeddings(rows), datasets.embeddings(2 * rows, "int8")
    load(pair, "vector(384)", replaced(drifted, share), base)
    drifts = np.linalg.norm(base - drifted[:rows], axis=1)
    for _ in range(3):
        result, warned = measured(pair, **described(key))
        tolerance = result["suggested_tolerance"]
        assert result["drift_p99"] == pytest.approx(np.quantile(drifts, 0.99), rel=0.3)
        assert drifts.max() < tolerance < 0.5
        assert result["details"]["overlap"] == ("overlap" in warned)
        assert tolerance < result["nearest_p1"] or "overlap" in warned
        if strict := result["details"]["strict_tolerance"]:
            assert result["drift_p99"] < strict < result["nearest_p1"]
    if share == 0:
        assert LIVE.diff(pair, tolerance=tolerance, **described(key)) == []
        copy = real_data.binary_size(pair.remote, "items")
        assert pair.local.one("last_run")["bytes_received"] < 0.1 * copy


@only(18)
@pytest.mark.parametrize("share", [0.3, 0.7])
@pytest.mark.parametrize(("drift", "metric"), [("rerun", "l2"), ("fp16", "cosine")])
def test_replaced_rows_are_no_drift(
    pair: Pair, key: str | None, share: float, drift: datasets.Drift, metric: str
) -> None:
    local = replaced(datasets.embeddings(ROWS, drift), share)
    load(pair, "vector(384)", local, datasets.embeddings(ROWS // 2))
    options = described(key) | {"metric": metric}
    result, warned = measured(pair, **options)
    count = int(share * len(local))
    assert (result["details"]["changed"], warned) == (count, "")
    found = tally(LIVE.diff(pair, tolerance=result["suggested_tolerance"], **options))
    assert found == Counts(changed=count).under(key)


@only(18)
def test_tables_that_are_no_copies_get_a_warning(pair: Pair, key: str | None) -> None:
    vectors = datasets.embeddings(ROWS)
    load(pair, "vector(384)", *np.split(vectors, 2))
    result, warned = measured(pair, **described(key))
    assert warned
    assert key == "" or result["suggested_tolerance"] is None


@only(15)
@pytest.mark.parametrize("share", [0, 0.3])
@pytest.mark.parametrize("bits", [64, 256])
def test_image_hashes(pair: Pair, key: str | None, bits: int, share: float) -> None:
    base = datasets.image_hashes(ROWS)[:, : bits // 8]
    local = replaced(datasets.image_hashes(2 * ROWS, "jpeg")[:, : bits // 8], share)
    load(pair, f"bit({bits})", local, base)
    drifts = np.unpackbits(base ^ local, axis=1).sum(axis=1)[int(share * ROWS) :]
    if key == "" and share:
        # Keyless, a row that is gone looks as if it had drifted to any very near neighbour.
        gone = (
            np.unpackbits(base[: int(share * ROWS), None] ^ local, axis=2).sum(axis=2).min(axis=1)
        )
        drifts = np.concatenate([drifts, gone[gone <= bits // 8]])
    result, warned = measured(pair, **described(key))
    low, high = np.quantile(drifts, [0.985, 0.995])
    assert low <= result["drift_p99"] <= high
    assert result["drift_p99"] < result["suggested_tolerance"] < result["nearest_p1"]
    assert warned == ""


@only(15)
def test_hashes_of_which_most_are_identical(pair: Pair, key: str | None) -> None:
    base = np.random.default_rng(0).integers(256, size=(ROWS, 8), dtype=np.uint8)
    local = base.copy()
    local[:100, 0] ^= 1
    local[100:130, 0] ^= 255
    load(pair, "bit(64)", local, base)
    result, _ = measured(pair, **described(key))
    assert (result["drift_median"], result["drift_p99"]) == (0, 8)
    assert 8 < result["suggested_tolerance"] < result["nearest_p1"]


@only(15)
@pytest.mark.parametrize("share", [0, 0.3, 0.7])
def test_cities(pair: Pair, key: str | None, share: float) -> None:
    cities = datasets.cities()[: 2 * ROWS]
    load(pair, "real[]", replaced(cities, share), cities[:ROWS].round(4))
    options = described(key) | {"metric": "sphere"}
    result, warned = measured(pair, **options)
    assert (result["drift_p99"] < 10, warned) == (True, "")
    found = tally(LIVE.diff(pair, tolerance=result["suggested_tolerance"], **options))
    assert found == Counts(changed=int(share * ROWS)).under(key)


@only(15)
@pytest.mark.parametrize("drift", [0, 1e-7])
@pytest.mark.parametrize("count", [1, 100, 400, 700])
def test_small_changes_are_found_or_warned_of(
    pair: Pair, key: str | None, drift: float, count: int
) -> None:
    random = np.random.default_rng(0)
    base = random.uniform(-1, 1, (ROWS, 8))
    local = base + random.uniform(-drift, drift, base.shape)
    local[:count, 0] += 5e-4
    load(pair, "real[]", local, base)
    result, warned = measured(pair, **described(key))
    if count > ROWS / 2:
        assert "may be real changes" in warned
    else:
        found = tally(LIVE.diff(pair, tolerance=result["suggested_tolerance"], **described(key)))
        assert (found, warned) == (Counts(changed=count).under(key), "")


@only(15)
def test_rounding_in_a_few_rows_is_drift(pair: Pair, key: str | None) -> None:
    base = datasets.embeddings(ROWS // 2)
    local = np.concatenate([datasets.embeddings(50, "rerun"), base[50:]])
    load(pair, "real[]", local, base)
    result, warned = measured(pair, **described(key))
    assert (result["drift_median"], result["details"]["changed"], warned) == (0, 0, "")
    assert LIVE.diff(pair, tolerance=result["suggested_tolerance"], **described(key)) == []


@only(15)
@pytest.mark.parametrize("rows", [0, 1, 2])
@both_protocols
def test_tiny_tables(pair: Pair, key: str | None, rows: int) -> None:
    base = np.eye(2)[:rows]
    load(pair, "real[]", base + 1e-5, base)
    result, warned = measured(pair, **described(key))
    assert (result["rows_sampled"], result["details"]["twins"], warned) == (rows, rows, "")
    assert 2e-5 < result["suggested_tolerance"] < 1 if rows else not result["suggested_tolerance"]


@only(15)
@both_protocols
def test_arrays_of_another_shape_are_no_twins(pair: Pair) -> None:
    for side, array in (pair.local, "[[n, 0, 0, 0]]"), (pair.remote, "[[n, 0], [0, 0]]"):
        side.run(f"""CREATE TABLE items (id int PRIMARY KEY, v real[]);
                     INSERT INTO items SELECT n, ARRAY{array} FROM generate_series(1, 50) AS n""")
    result, warned = measured(pair)
    assert (result["suggested_tolerance"], "cannot be measured" in warned) == (None, True)


@only(18)
def test_a_step_of_a_half_is_drift(pair: Pair) -> None:
    for side, drift in (pair.local, 1e-5), (pair.remote, 0):
        side.run(f"""
            CREATE TABLE items (id int PRIMARY KEY, embedding halfvec(128));
            INSERT INTO items SELECT id, l2_normalize({point("id", 128, drift)}::vector)
            FROM generate_series(1, 1000) AS id""")
    pair.local.run("UPDATE items SET embedding = embedding + embedding WHERE id = 9")
    tolerance = pair.local.one("measure", pair.peer, "items")["suggested_tolerance"]
    assert [row["key"] for row in pair.local.call("diff", pair.peer, "items", tolerance)] == [
        {"id": 9}
    ]
