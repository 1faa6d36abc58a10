"""A `sparsevec` of any length, which costs what its non-zero elements cost."""

from typing import Any

import pytest
from support.checks import agree, found, reconcile, refused
from support.hybrid import binary_size, traffic, traffic_for_rows
from support.methods import LIVE, SKETCH, Method
from support.sides import Pair, Side, both_protocols, only
from support.tables import Counts

pytestmark = [only(18), pytest.mark.repairs]

SPLADE = 30522
MOST_SKETCHED = 16_000


def create(
    pair: Pair,
    dimensions: int,
    types: tuple[str, str] | None = None,
    *,
    rows: int = 200,
    elements: int = 20,
    drift: float = 1e-6,
) -> None:
    """Each row has one element between 0.5 and 2.5 in each of so many stretches of its vector."""
    width = dimensions // elements
    index = f"n * {width} + 1 + abs(hashint8(id * 1000 + n)::int8) % {width}"
    for side, kind in zip((pair.local, pair.remote), types or (None, None), strict=True):
        value = f"1.5 + sin(id * 77 + n) + {drift * (side is pair.local)} * cos(id + n)"
        side.run(f"""
            CREATE TABLE items (id bigint PRIMARY KEY, words {kind or f"sparsevec({dimensions})"});
            INSERT INTO items
            SELECT id, format('{{%s}}/{dimensions}', string_agg({index} || ':' || {value}, ','))
                       ::sparsevec{"::vector" if "[" in (kind or "") else ""}
            FROM generate_series(1, {rows}) AS id, generate_series(0, {elements - 1}) AS n
            GROUP BY id""")


def plant(pair: Pair) -> Counts:
    pair.local.run("""DELETE FROM items WHERE id IN (1, 2, 3);
                      UPDATE items SET words = (SELECT words FROM items WHERE id = 9) WHERE id = 4;
                      UPDATE items SET words = NULL WHERE id = 5""")
    pair.remote.run("DELETE FROM items WHERE id = 6; UPDATE items SET words = NULL WHERE id = 7")
    return Counts(3, 1, 3)


def most_elements(side: Side) -> int:
    return int(side.value("SELECT max(regexp_count(words::text, ':')) FROM items"))


@pytest.mark.parametrize("dimensions", [SPLADE, 1_000_000_000])
@pytest.mark.parametrize("metric", ["l2", "l1", "cosine"])
@both_protocols
def test_a_live_run_takes_any_length(
    pair: Pair, key: str | None, dimensions: int, metric: str
) -> None:
    create(pair, dimensions)
    reconcile(LIVE, pair, plant(pair).under(key), metric=metric, key=key)
    copied = "SELECT words::text FROM items WHERE id <= 5 ORDER BY id"
    assert pair.local.rows(copied) == pair.remote.rows(copied)


@pytest.mark.parametrize("kind", [f"sparsevec({SPLADE})", "sparsevec"])
def test_an_exact_comparison_takes_any_length(
    method: Method, pair: Pair, key: str | None, kind: str
) -> None:
    create(pair, SPLADE, (kind, kind), drift=0)
    pair.run(f"UPDATE items SET words = '{{}}/{SPLADE}' WHERE id IN (1, 20)")
    reconcile(method, pair, plant(pair).under(key), tolerance=0, key=key)
    assert pair.local.contents() == pair.remote.contents()


@pytest.mark.parametrize("kind", [f"sparsevec({SPLADE})", "sparsevec"])
@pytest.mark.parametrize("vector", ["words", "words WITHIN 0.01", "id WITHIN 0.1; words"])
def test_a_sketch_with_a_tolerance_keeps_its_limit(pair: Pair, kind: str, vector: str) -> None:
    create(pair, SPLADE, (kind, kind), rows=10)
    with refused("54000", naming=["16000"]):
        pair.remote.sketch(tolerance=0.01, vector=vector, key="")


def test_a_long_vector_may_be_an_exact_part_of_a_sketch(pair: Pair) -> None:
    create(pair, SPLADE, drift=0)
    for side, drift in (pair.local, 1e-6), (pair.remote, 0):
        side.run(f"ALTER TABLE items ADD score float8; UPDATE items SET score = id + {drift}")
    reconcile(SKETCH, pair, plant(pair), vector="score; words WITHIN 0")


@both_protocols
def test_a_live_run_costs_about_the_missing_rows(pair: Pair, key: str | None) -> None:
    create(pair, MOST_SKETCHED, rows=2000, elements=50)
    pair.local.run("DELETE FROM items WHERE id % 40 = 0")
    report = reconcile(LIVE, pair, Counts(missing=50), key=key, twin="id")
    assert traffic_for_rows(pair, report, key=key) <= 2 * binary_size(pair.remote, "id % 40 = 0")
    assert most_elements(pair.local) == 50


def test_an_exact_sketch_costs_what_its_rows_do(pair: Pair) -> None:
    create(pair, SPLADE, rows=2000, elements=50, drift=0)
    pair.local.run("DELETE FROM items WHERE id % 40 = 0")
    report = reconcile(SKETCH, pair, Counts(missing=50), tolerance=0, capacity=50)
    assert traffic(report) <= 4 * binary_size(pair.remote, "id % 40 = 0")


@pytest.mark.parametrize("vector", ["words", "words WITHIN 0.01"])
def test_rows_from_a_sketch_stay_sparse(pair: Pair, key: str | None, vector: str) -> None:
    create(pair, MOST_SKETCHED, rows=40, elements=50)
    pair.local.run("DELETE FROM items WHERE id % 8 = 0")
    reconcile(SKETCH, pair, Counts(missing=5), vector=vector, key=key, capacity=10)
    assert most_elements(pair.local) == 50


@pytest.mark.parametrize("dense", ["vector(200)", "real[]"])
@pytest.mark.parametrize("sparse_side", ["local", "remote"])
@pytest.mark.parametrize("tolerance", [0, 0.01])
def test_sparse_and_dense_types_correspond(
    method: Method, pair: Pair, key: str | None, dense: str, sparse_side: str, tolerance: float
) -> None:
    types = ("sparsevec(200)", dense) if sparse_side == "local" else (dense, "sparsevec(200)")
    create(pair, 200, types, rows=60, drift=tolerance / 10_000)
    counts = plant(pair).under(key)
    agree(method, pair, counts, vector="words", tolerance=tolerance, key=key)
    reconcile(method, pair, counts, vector=f"words WITHIN {tolerance}", key=key)
    assert sparse_side == "remote" or most_elements(pair.local) == 20


@pytest.mark.parametrize("metric", ["l2", "l1", "cosine"])
def test_elements_that_only_one_side_has_count(
    method: Method, pair: Pair, key: str | None, metric: str
) -> None:
    pair.run("CREATE TABLE items (id int PRIMARY KEY, words sparsevec)")
    pairs = [
        ("{1:1}/900", "{1:1,900:0.00001}/900"),
        ("{}/900", "{}/900"),
        ("{1:1}/900", "{1:1,900:0.5}/900"),
        ("{7:1}/900", "{8:1}/900"),
        ("{1:1}/900", "{1:1}/901"),
        ("{}/900", "{}/901"),
        ("{5:2}/900", "{}/900"),
    ]
    for n, values in enumerate(pairs):
        for side, value in zip((pair.local, pair.remote), values, strict=True):
            side.run("INSERT INTO items VALUES (%s, %s)", n, value)
    options: dict[str, Any] = {"vector": f"words WITHIN 0.01 {metric}", "key": key}
    reconcile(method, pair, Counts(changed=5).under(key), **options)


@both_protocols
def test_a_long_vector_is_shown_as_pgvector_prints_it(pair: Pair) -> None:
    create(pair, SPLADE, rows=5)
    pair.local.run("DELETE FROM items WHERE id = 1")
    (row,) = LIVE.diff(pair)
    assert row["data"]["words"] == pair.remote.value("SELECT words::text FROM items WHERE id = 1")


@both_protocols
def test_a_vector_that_the_local_type_cannot_hold_is_refused(pair: Pair) -> None:
    pair.local.run("CREATE TABLE items (id int PRIMARY KEY, words vector)")
    pair.remote.run("""CREATE TABLE items (id int PRIMARY KEY, words sparsevec);
                       INSERT INTO items VALUES (1, '{5:1}/1000000000')""")
    assert found(LIVE.repair(pair, inserts=False)) == Counts(missing=1)
    with refused("42804", naming=["1000000000", "vector"]):
        LIVE.repair(pair)


@pytest.mark.parametrize("dimensions", [SPLADE, 1_000_000_000])
def test_what_needs_every_coordinate_refuses_a_long_vector(pair: Pair, dimensions: int) -> None:
    create(pair, dimensions, rows=5)
    for call in (
        "recon.sketch_table('items')",
        "recon.sketch_agg(words) FROM items",
        "recon.sketch_agg(words, recon.empty_sketch(0.01)) FROM items",
    ):
        with refused("54000", naming=["16000"]):
            pair.local.run(f"SELECT {call}")


@pytest.mark.parametrize("dimensions", [SPLADE, 1_000_000_000])
def test_an_exact_aggregate_takes_any_length(pair: Pair, dimensions: int) -> None:
    create(pair, dimensions, rows=5, drift=0)
    sketch = pair.remote.value("SELECT recon.sketch_agg(words, recon.empty_sketch(0)) FROM items")
    pair.local.run("DELETE FROM items WHERE id = 2")
    (row,) = pair.local.call("decode", sketch, "items")
    assert row["data"]["words"] == pair.remote.value("SELECT words::text FROM items WHERE id = 2")


@pytest.mark.parametrize("dimensions", [SPLADE, 1_000_000_000])
def test_the_earth_movers_distance_takes_any_length(pair: Pair, dimensions: int) -> None:
    create(pair, dimensions, rows=2)
    pair.local.run("""CREATE TABLE other AS SELECT * FROM items WHERE id = 2;
                      DELETE FROM items WHERE id = 2""")
    true = pair.local.value("SELECT items.words <-> other.words FROM items, other")
    assert pair.local.value("SELECT recon.emd('items', 'other')") == pytest.approx(true)


@pytest.mark.parametrize("sparse_side", ["local", "remote"])
@pytest.mark.parametrize("tolerance", [0, 0.01])
def test_an_array_that_no_sparse_vector_can_equal_differs(
    method: Method, pair: Pair, sparse_side: str, tolerance: float
) -> None:
    arrays = ["{-0,1}", "{NULL,1}", "{NaN,1}", "{{0,1}}", "{0,1,0}", "{}"]
    for name, side in ("local", pair.local), ("remote", pair.remote):
        is_sparse = name == sparse_side
        side.run(
            f"CREATE TABLE items (id int PRIMARY KEY, v {'sparsevec' if is_sparse else 'real[]'})"
        )
        for n, array in enumerate(arrays):
            side.run("INSERT INTO items VALUES (%s, %s)", n, "{2:1}/2" if is_sparse else array)
    differences = method.diff(pair, vector=f"v WITHIN {tolerance}")
    assert sorted(row["key"]["id"] for row in differences) == [1, 2, 3, 4, 5]
