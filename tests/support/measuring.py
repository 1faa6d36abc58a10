"""A table that is long enough for `measure` to search its shards, and whose distances are known."""

from typing import Any

import pytest

from support.sides import Pair
from support.tables import point

ROWS = 60_000
COLUMNS = "id bigint, title text, embedding real[]"
ROW_BYTES = 16 * 4
DRIFT, NEIGHBOUR = 2**-13, 2**-4


def select(is_local: bool) -> str:
    """Rows come in pairs that are `NEIGHBOUR` apart, and the titles differ between the sides."""
    x = f"{point('id / 2', 14)} || ARRAY[id % 2 * {NEIGHBOUR}, {DRIFT * is_local}]::float8[]"
    return f"SELECT id, '{is_local}' || id, {x} FROM generate_series(0, {ROWS - 1}) AS id"


def assert_measured(pair: Pair, **options: Any) -> None:
    """Asserts that every sampled row's twin and its neighbour were found."""
    found = pair.local.one("measure", pair.peer, "items", **options)
    assert found["drift_median"] == found["drift_p99"] == pytest.approx(DRIFT)
    assert found["nearest_p1"] == found["nearest_median"] == pytest.approx(NEIGHBOUR, rel=1e-4)
    assert DRIFT < found["suggested_tolerance"] < NEIGHBOUR
    assert (found["details"]["local_rows"], found["details"]["ignore"]) == (ROWS, "title")
