"""Sketches from any query: aggregates, sums, differences and parallel plans."""

from itertools import pairwise
from typing import Any

import pytest
from support.checks import agree, assert_same, refused, tally
from support.methods import LIVE, SKETCH
from support.real_data import Options, keyed_by
from support.sides import Pair, Side, both_protocols, invocation, only
from support.tables import PLANTED, ROWS, TOLERANCE, Counts, plant

SHAPE = invocation("empty_sketch", TOLERANCE, 50)
VECTORS_ONLY = Counts(7, 5)
PARALLEL = """SET parallel_setup_cost = 0; SET parallel_tuple_cost = 0;
              SET min_parallel_table_scan_size = 0; SET max_parallel_workers_per_gather = 2;
              SET parallel_leader_participation = off"""

tolerances = pytest.mark.parametrize("tolerance", [TOLERANCE, 0, None])


def aggregate(side: Side, shape: str = SHAPE, where: str = "true") -> Any:
    return side.value(f"SELECT recon.sketch_agg(embedding, {shape}) FROM items WHERE {where}")


def combine(side: Side, function: str, a: str, b: str) -> str:
    return str(side.value(f"SELECT {invocation(function, a, b)}"))


def test_describe(items: Pair) -> None:
    sketch = items.remote.sketch(tolerance=0.25, capacity=30, metric="L1", seed=-9)
    facts = items.local.one("describe", sketch)
    size = items.local.value("SELECT length(%s::recon.sketch::bytea)", sketch)
    assert list(facts) == [
        *("format", "metric", "dimensions", "tolerance", "capacity"),
        *("levels", "seed", "rows", "bytes", "details"),
    ]
    given = {"metric": "l1", "dimensions": 8, "tolerance": 0.25, "capacity": 30, "seed": -9}
    assert facts == facts | given | {"rows": ROWS, "bytes": size}
    defaults = items.local.one("describe", items.remote.sketch())
    assert defaults == defaults | {"metric": "l2", "tolerance": None, "capacity": 100, "seed": 0}


@tolerances
def test_parts_merge_into_the_sketch_of_the_whole(items: Pair, tolerance: float | None) -> None:
    side, shape = items.remote, invocation("empty_sketch", tolerance, 50)
    whole = aggregate(side, shape)
    merged = side.value(f"""
        SELECT recon.merge_agg(part) FROM (
            SELECT recon.sketch_agg(embedding, {shape}) FROM items GROUP BY id % 7
            UNION ALL SELECT NULL) AS parts (part)""")
    low, high = (aggregate(side, shape, where) for where in ("id < 100", "id >= 100"))
    assert merged == whole
    assert combine(side, "add", low, high) == whole
    assert combine(side, "subtract", whole, low) == high
    side.run("SET search_path = public, recon")
    assert side.value("SELECT %s::sketch + %s::sketch - %s::sketch", low, whole, low) == whole


@tolerances
def test_sketches_of_partitions_add_up(
    items: Pair, key: str | None, tolerance: float | None
) -> None:
    side = items.remote
    whole = side.sketch(tolerance=tolerance, key=key)
    side.run("""CREATE TABLE low AS SELECT * FROM items WHERE id < 100 ORDER BY id DESC;
                CREATE TABLE high AS SELECT embedding, title, id FROM items WHERE id >= 100""")
    parts = (side.sketch(rel, shape=whole) for rel in ("low", "high"))
    assert combine(side, "add", *parts) == whole


@tolerances
def test_a_parallel_aggregate_gives_the_same_bytes(pair: Pair, tolerance: float | None) -> None:
    plant(pair, rows=20_000)
    side, shape = pair.remote, invocation("empty_sketch", tolerance, 50)
    side.run("SET max_parallel_workers_per_gather = 0")
    serial = aggregate(side, shape)
    side.run(PARALLEL)
    plan = side.column(f"EXPLAIN ANALYZE SELECT recon.sketch_agg(embedding, {shape}) FROM items")
    assert "Partial Aggregate" in str(plan) and "Workers Launched: 2" in str(plan)
    assert aggregate(side, shape) == serial


@both_protocols
def test_parallel_scans_give_the_same_answers(pair: Pair, key: str | None) -> None:
    plant(pair, rows=20_000)
    pair.run("""CREATE FUNCTION announce() RETURNS boolean PARALLEL SAFE LANGUAGE plpgsql AS
                $$ BEGIN RAISE NOTICE 'scanning'; RETURN true; END $$""")
    options: Options = {"tolerance": 0.1, "key": key, "filter": "id <> 10000 OR announce()"}
    pair.run("SET max_parallel_workers_per_gather = 0")
    serial = pair.remote.sketch(**options)
    pair.run(PARALLEL)
    assert pair.remote.sketch(**options) == serial
    assert "parallel worker" in pair.remote.said("NOTICE")
    for method in SKETCH, LIVE:
        agree(method, pair, PLANTED.under(key), **options)


def test_an_aggregate_decodes_against_a_table(items: Pair) -> None:
    sketch = aggregate(items.remote)
    items.local.run("CREATE TABLE bare AS SELECT embedding FROM items")
    expected = SKETCH.truth(items, **keyed_by(""))
    assert tally(expected) == VECTORS_ONLY
    assert_same(items.local.call("decode", sketch, "bare"), expected, SKETCH)
    assert_same(items.local.call("decode", sketch, "items"), expected, SKETCH)


def test_columns_that_a_sketch_does_not_carry(items: Pair) -> None:
    sketch = aggregate(items.remote)
    items.local.run("""ALTER TABLE items ALTER id ADD GENERATED ALWAYS AS IDENTITY (START 1000),
                       ALTER title SET DEFAULT 'new'""")
    rows = items.local.rows("SELECT id, title FROM recon.missing(%s, NULL::items)", sketch)
    assert rows == [(None, None)] * VECTORS_ONLY.missing
    items.local.call("apply", sketch, "items")
    added = items.local.rows("SELECT id, title FROM items WHERE id >= 1000 ORDER BY id")
    assert added == [(1000 + n, "new") for n in range(VECTORS_ONLY.missing)]


@pytest.mark.parametrize("tolerance", [TOLERANCE, None])
def test_a_difference_decodes_without_a_table(items: Pair, tolerance: float | None) -> None:
    shape = invocation("empty_sketch", tolerance, 50)
    sketches = aggregate(items.remote, shape), aggregate(items.local, shape)
    rows = items.local.call("decode", combine(items.local, "subtract", *sketches))
    assert {tuple(row["data"]) for row in rows} == {("vector",)}
    renamed = [row | {"data": {"embedding": row["data"]["vector"]}} for row in rows]
    assert_same(renamed, SKETCH.truth(items, **keyed_by("")), SKETCH)


def test_a_difference_of_tables_decodes_without_a_table(items: Pair, key: str | None) -> None:
    theirs = items.remote.sketch(tolerance=TOLERANCE, key=key)
    difference = combine(items.local, "subtract", theirs, items.local.sketch(shape=theirs))
    rows = items.local.call("decode", difference)
    identities = sorted((row["kind"], row["data"]["id"], row["data"]["title"]) for row in rows)
    assert identities == sorted(
        (row.kind, int(str((row.key or row.others)["id"])), row.others["title"])
        for row in SKETCH.truth(items, key=key)
    )
    assert items.local.call("decode", combine(items.local, "subtract", theirs, theirs)) == []


def test_no_rows_and_null_vectors(items: Pair) -> None:
    side = items.remote
    before = aggregate(side)
    side.run("INSERT INTO items VALUES (0, '', NULL), (1000, '', NULL)")
    assert aggregate(side) == before
    assert aggregate(side, where="false") is None
    assert side.value("SELECT recon.merge_agg(NULL::recon.sketch)") is None
    items.local.run("DELETE FROM items WHERE id > 30")
    empty = side.value(f"SELECT {SHAPE}")
    assert tally(items.local.call("decode", empty, "items")) == Counts(extra=25)
    assert combine(side, "add", before, empty) == before


def test_the_aggregate_needs_no_shape(items: Pair) -> None:
    facts = items.local.one(
        "describe", items.remote.value("SELECT recon.sketch_agg(embedding) FROM items")
    )
    assert (facts["tolerance"], facts["capacity"], facts["rows"]) == (None, 100, ROWS)


def test_the_aggregate_as_a_window_function(items: Pair) -> None:
    running = items.remote.column(f"""SELECT recon.sketch_agg(embedding, {SHAPE}) OVER (ORDER BY id)
                                      FROM items WHERE id <= 3 ORDER BY id""")
    assert running == [aggregate(items.remote, where=f"id <= {last}") for last in (1, 2, 3)]


@only(18)
def test_the_aggregate_takes_any_type_for_the_same_numbers(items: Pair) -> None:
    query = f"SELECT recon.sketch_agg(embedding::{{}}, {SHAPE}) FROM items"
    for kind in "vector", "float8[]":
        sketch = items.remote.value(query.format(kind))
        assert tally(items.local.call("decode", sketch, "items")) == VECTORS_ONLY


def test_levels(items: Pair) -> None:
    sketch = aggregate(items.remote, invocation("empty_sketch", levels=5))
    assert items.local.one("describe", sketch)["levels"] == 5


@only(15)
@pytest.mark.parametrize(
    ("name", "ours", "theirs"),
    [("tolerance", 0.25, 0.5), ("capacity", 17, 43), ("metric", "l1", "l2"), ("seed", 71, 93)],
)
def test_settings_that_differ_are_named(items: Pair, name: str, ours: Any, theirs: Any) -> None:
    side = items.remote
    a, b = (side.sketch(**{"tolerance": 0.25, name: value}) for value in (ours, theirs))
    words = [name, str(ours), str(theirs)]
    for function in "add", "subtract":
        with refused("22023", naming=words):
            combine(side, function, a, b)
    with refused("22023", naming=words):
        side.run("SELECT recon.merge_agg(s) FROM unnest(%s::recon.sketch[]) AS s", [a, b])
    with refused("22023", naming=words):
        side.sketch(shape=a, **{name: theirs})
    assert side.sketch(shape=a, **{name: ours}) == a


@only(15)
def test_sketches_of_different_columns_do_not_add(items: Pair) -> None:
    side = items.remote
    keyed = side.sketch(tolerance=1)
    for other in side.sketch(tolerance=1, key=""), side.sketch(tolerance=1, ignore="title"):
        with refused("22023"):
            combine(side, "add", keyed, other)


@only(18)
def test_size_hardly_follows_the_length_of_a_long_table(pair: Pair, key: str | None) -> None:
    """A shorter table than 4,000 rows leaves buckets empty, which take one byte each."""
    plant(pair, rows=64_000)
    short, *sizes = (
        len(pair.remote.sketch(tolerance=TOLERANCE, key=key, filter=f"id <= {rows}"))
        for rows in (1_000, 4_000, 16_000, 64_000)
    )
    assert short < sizes[0]
    assert max(larger / smaller for smaller, larger in pairwise(sizes)) <= 1.1
