"""Sketches of parts whose scales are far apart, or whose settings come from a shape."""

import pytest
from psycopg import errors, sql
from support.methods import LIVE, SKETCH
from support.sides import Pair, only

pytestmark = only(18)


def waves(dimensions: int, scale: float = 1, drift: float = 0) -> str:
    """SQL for the array of row `i`."""
    return f"""ARRAY(SELECT {scale} * sin(i * i * 1.7 + j * j * i * 0.37) + {drift} * cos(i * j)
                     FROM generate_series(1, {dimensions}) AS j)"""


def fill(pair: Pair, columns: str, remote: str, local: str) -> None:
    """Makes `items`, of whose 300 rows the local side lacks the first three."""
    pair.run(f"CREATE TABLE items (id int PRIMARY KEY, {columns})")
    pair.remote.run(f"INSERT INTO items SELECT i, {remote} FROM generate_series(1, 300) AS i")
    pair.local.run(f"INSERT INTO items SELECT i, {local} FROM generate_series(4, 300) AS i")


@pytest.mark.parametrize(("number", "within"), [("1.7e9 + i", 1), ("100 * i", 1e-6)])
def test_a_large_number_may_stand_beside_a_long_embedding(
    pair: Pair, key: str | None, number: str, within: float
) -> None:
    drifted = f"{waves(768, drift=1e-7)}, {number} + {within} / 1e4"
    fill(pair, "embedding real[], at float8", f"{waves(768)}, {number}", drifted)
    pair.local.run(f"UPDATE items SET at = at + 3 * {within} WHERE id = 9")
    options = {"vector": f"embedding; at WITHIN {within}", "tolerance": 0.01, "key": key}

    report = SKETCH.repair(pair, deletes=True, capacity=20, **options)

    written = report["inserted"], report["updated"], report["deleted"]
    assert written == ((3, 1, 0) if key is None else (4, 0, 1))
    assert LIVE.diff(pair, **options) == []


@pytest.mark.parametrize("vector", ["codes", "score WITHIN 0.1; codes"])
def test_integers_of_unknown_length_keep_their_direction(pair: Pair, vector: str) -> None:
    fill(pair, "score real, codes smallint[]", f"i, {waves(64, 120)}", f"i, {waves(64, 12_000)}")
    options = {"vector": vector, "metric": "cosine", "tolerance": 0.1}

    assert SKETCH.repair(pair, **options)["inserted"] == 3

    query = "SELECT codes::real[]::vector::text FROM items WHERE id <= 3 ORDER BY id"
    for true, written in zip(pair.remote.column(query), pair.local.column(query), strict=True):
        assert pair.local.value("SELECT %s::vector <=> %s::vector", true, written) < 0.01


def test_every_part_takes_the_metric_of_a_blank_shape(pair: Pair) -> None:
    fill(pair, "a real[], b real[]", f"{waves(4)}, {waves(4)}", f"{waves(4)}, {waves(4, 2)}")
    shape = sql.SQL("recon.empty_sketch(0.01, metric => 'cosine')")

    sketch = pair.remote.sketch(vector="a; b", shape=shape)

    found = pair.local.call("decode", sketch, "items")
    assert sorted(row["key"]["id"] for row in found) == [1, 2, 3]


def test_a_tolerance_that_contradicts_a_later_part_is_refused(pair: Pair) -> None:
    pair.run("CREATE TABLE items (id int PRIMARY KEY, a real[], b real[])")
    shape = pair.remote.sketch(vector="a WITHIN 0.5; b", tolerance=0.01)

    assert pair.local.sketch(vector="a WITHIN 0.5; b", tolerance=0.01, shape=shape) == shape
    with pytest.raises(errors.InvalidParameterValue, match="contradicts the shape"):
        pair.local.sketch(vector="a WITHIN 0.5; b", tolerance=0.02, shape=shape)


def test_an_exact_sketch_never_spreads_a_billion_dimensions(pair: Pair, key: str | None) -> None:
    element = "format('{%s:1}/1000000000', 3000000 * i)::sparsevec"
    fill(pair, "terms sparsevec(1000000000)", element, element)
    pair.local.run("UPDATE items SET terms = '{1:2}/1000000000' WHERE id > 280")

    SKETCH.repair(pair, tolerance=0, key=key, deletes=True)

    assert pair.local.contents() == pair.remote.contents()
