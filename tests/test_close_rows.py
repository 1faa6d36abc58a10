"""Sketches of rows that lie close together, or that no resolution tells apart."""

import math
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import psycopg
import pytest
from support.checks import advice, refused, tally
from support.real_data import Array, binary, copy_in
from support.sides import Pair, Record, invocation, only
from support.tables import Counts

from harness import datasets

SEEDS = range(30)
Copies = list[tuple[int, list[float]]]

both_ways = pytest.mark.parametrize("with_table", [True, False], ids=["table", "difference"])


def store(pair: Pair, remote: Copies, local: Copies) -> None:
    pair.run("CREATE TABLE items (v float8[])")
    for side, rows in (pair.remote, remote), (pair.local, local):
        for copies, point in rows:
            side.run("INSERT INTO items SELECT %s FROM generate_series(1, %s)", point, copies)


def decode(pair: Pair, with_table: bool = True, **options: object) -> list[Record]:
    theirs = pair.remote.sketch(**options)
    if with_table:
        return pair.local.call("decode", theirs, "items")
    difference = invocation("subtract", theirs, pair.local.sketch(shape=theirs))
    return pair.local.records(f"SELECT * FROM recon.decode({difference})")


def answers(run: Callable[..., list[Record]], seeds: range = SEEDS) -> Iterator[list[Record]]:
    """What each seed gives that is not refused with a hint."""
    for seed in seeds:
        try:
            yield run(seed=seed)
        except (psycopg.errors.DataException, psycopg.errors.ProgramLimitExceeded) as refusal:
            assert refusal.diag.message_hint


def off(row: Record, point: list[float]) -> float:
    (vector,) = row["data"].values()
    return math.dist(vector, point)


def test_rows_that_share_a_cell_may_pair_with_others(pair: Pair) -> None:
    store(pair, [(1, [0.0]), (1, [0.7])], [(1, [0.6]), (1, [1.3])])
    found = list(answers(partial(decode, pair, tolerance=1)))
    assert len(found) >= 15 and not any(found)
    assert not any(answers(partial(decode, pair, False, tolerance=1)))


@only(18)
@pytest.mark.parametrize("rel", ["items", "viewed"])
@pytest.mark.parametrize(("gap", "counts"), [(0.9, Counts()), (1.1, Counts(1, 1))])
def test_a_chain_of_common_rows(pair: Pair, rel: str, gap: float, counts: Counts) -> None:
    chain = [(1, [link * gap / 5] * 25) for link in range(20)]
    store(pair, chain[1:], chain[:-1])
    pair.local.run("CREATE VIEW viewed AS TABLE items")
    assert tally(pair.local.call("decode", pair.remote.sketch(tolerance=1), rel)) == counts


@only(18)
def test_dense_fixes_against_themselves_as_reals(pair: Pair) -> None:
    fixes = np.random.default_rng(0).random((2000, 2)) * [0.001477, 0.0009] + [13.4, 52.5]
    for side, kind in (pair.remote, "float8"), (pair.local, "real"):
        side.run(f"CREATE TABLE items (lon {kind}, lat {kind})")
        side.run(
            "INSERT INTO items SELECT * FROM unnest(%s::float8[], %s::float8[])", *fixes.T.tolist()
        )
    options = {"tolerance": 10, "vector": "lon, lat", "metric": "sphere"}
    assert not any(answers(partial(decode, pair, **options), range(15)))
    # The hint of a refusal.
    assert pair.local.call("diff", pair.peer, "items", **options) == []


@both_ways
@pytest.mark.parametrize(("stray", "least"), [(-1.1, 0), (-5.0, 15)])
def test_a_move_among_duplicates(pair: Pair, with_table: bool, stray: float, least: int) -> None:
    store(pair, [(20, [0.0, 0.0])], [(19, [0.01, 0.0]), (1, [stray, 0.0])])
    found = list(answers(partial(decode, pair, with_table, tolerance=1)))
    assert len(found) >= least
    for rows in found:
        assert tally(rows) == Counts(1, 1)
        for row in rows:
            assert off(row, [0 if row["kind"] == "missing" else stray, 0]) <= row["error"] <= 1


@only(18)
@both_ways
def test_the_error_of_one_more_copy(pair: Pair, with_table: bool) -> None:
    store(pair, [(20, [0.0, 0.0])], [(19, [0.01, 0.0])])
    found = list(answers(partial(decode, pair, with_table, tolerance=1)))
    assert len(found) >= 15
    for (row,) in found:
        assert row["kind"] == "missing" and off(row, [0, 0]) <= row["error"] <= 1


@only(18)
@both_ways
@pytest.mark.parametrize("tolerance", [1, 0, None])
def test_many_identical_missing_rows(pair: Pair, with_table: bool, tolerance: float | None) -> None:
    store(pair, [(1100, [3.0, 4.0]), (1, [9.0, 9.0])], [(1, [9.0, 9.0])])
    with refused("54000", naming=["1100"]) as caught:
        decode(pair, with_table, tolerance=tolerance)
    assert advice(caught.value) == {"capacity": 1100}
    rows = decode(pair, with_table, tolerance=tolerance, capacity=1100)
    assert tally(rows) == Counts(missing=1100)
    assert max(off(row, [3, 4]) for row in rows) < 1e-3


def store_embeddings(pair: Pair, remote: Array, local: Array, key: str | None) -> None:
    pair.run("CREATE TABLE items (id int GENERATED ALWAYS AS IDENTITY, v real[])")
    for side, vectors in (pair.remote, remote), (pair.local, local):
        copy_in(side, "items (v)", ["bytea"], ([binary("real[]", row)] for row in vectors))
    if key is None:
        pair.run("ALTER TABLE items ADD PRIMARY KEY (id)")


@only(18)
def test_no_tolerance_refuses_a_quarter_replaced(pair: Pair, key: str | None) -> None:
    vectors = datasets.embeddings(2500, "base")
    store_embeddings(pair, vectors[:2000], np.vstack([vectors[2000:], vectors[500:2000]]), key)
    for seed in range(5):
        with refused("54000") as caught:
            decode(pair, seed=seed)
    rows = decode(pair, **advice(caught.value))
    assert tally(rows) == (Counts(changed=500) if key is None else Counts(500, 500))


@only(18)
def test_no_tolerance_inserts_no_noise(pair: Pair, key: str | None) -> None:
    remote, local = datasets.embeddings(2000, "base"), datasets.embeddings(2000, "int8")[:-10]
    store_embeddings(pair, remote, local, key)
    for seed in range(5):
        with refused("54000") as caught:
            pair.local.call("apply", pair.remote.sketch(seed=seed), "items")
    sketch = pair.remote.sketch(**advice(caught.value))
    report = pair.local.one("apply", sketch, "items", deletes=True, max_fraction=1)
    lengths = np.linalg.norm(pair.local.column("SELECT v FROM items"), axis=1)
    assert len(lengths) == 2000 and abs(lengths - 1).max() < 0.1 and report["resolution"] < 1
