"""Wrong arguments get an error that says what to do."""

import math
from typing import Any

import pytest
from support.checks import refused, tally
from support.methods import LIVE, SKETCH, Method
from support.sides import Pair, both_protocols, only
from support.tables import PLANTED, TOLERANCE

pytestmark = only(18)


@pytest.mark.parametrize(
    ("options", "state", "words"),
    [
        ({"tolerance": -0.5}, "22023", ["tolerance", "-0.5"]),
        ({"tolerance": math.nan}, "22023", ["tolerance", "NaN"]),
        ({"tolerance": math.inf}, "22023", ["tolerance"]),
        ({"metric": "euclid"}, "22023", ["euclid", "l2", "cosine"]),
        ({"metric": "ip"}, "22023", ["cosine"]),
        ({"metric": "inner_product"}, "22023", ["cosine"]),
        ({"vector": "embeding"}, "42703", ["embeding"]),
        ({"key": "identifier"}, "42703", ["identifier"]),
        ({"ignore": "tilte"}, "42703", ["tilte"]),
        ({"vector": "title"}, "22023 42804", ["title", "text"]),
        ({"vector": "id, embedding", "key": ""}, "22023 42804", ["embedding"]),
        ({"key": "id,"}, "22023", ["key"]),
        ({"key": '"id'}, "22023", ["key"]),
        ({"key": "id", "ignore": "id"}, "22023", ["id"]),
        ({"vector": "embedding", "ignore": "embedding"}, "22023", ["embedding"]),
        ({"max_changes": -1}, "22023", ["max_changes"]),
        ({"max_fraction": -0.1}, "22023", ["max_fraction"]),
        ({"max_fraction": math.nan}, "22023", ["max_fraction"]),
    ],
    ids=lambda value: str(value) if isinstance(value, dict) else "",
)
def test_a_bad_argument(
    items: Pair, method: Method, options: dict[str, Any], state: str, words: list[str]
) -> None:
    naming = [method.name(word) if word.startswith("max_") else word for word in words]
    with refused(*state.split(), naming=naming):
        method.repair(items, **options)


@pytest.mark.parametrize(
    "options",
    [{"capacity": 0}, {"capacity": -1}, {"levels": 0}, {"tolerance": -1}, {"metric": "nope"}],
    ids=str,
)
def test_a_bad_setting_for_the_aggregate(pair: Pair, options: dict[str, Any]) -> None:
    with refused("22023", naming=list(options)):
        pair.local.call("empty_sketch", **options)


def test_a_live_run_without_a_tolerance_points_to_measure(items: Pair) -> None:
    for function in LIVE.diff, LIVE.missing, LIVE.repair:
        with refused("22023", naming=["tolerance", "measure"]):
            function(items, tolerance=None)


def test_a_tolerance_needs_a_vector(items: Pair, method: Method) -> None:
    items.run("ALTER TABLE items DROP embedding")
    with refused("22023", naming=["vector"]):
        method.diff(items)


@pytest.mark.parametrize(
    "call",
    [
        "decode(NULL::recon.sketch, 'items')",
        "decode(NULL::recon.sketch)",
        "missing(NULL::recon.sketch, NULL::items)",
        "apply(NULL::recon.sketch, 'items', deletes => true)",
        "decode(recon.sketch_table('items', 1), NULL::regclass)",
        "missing(recon.sketch_table('items', 1), NULL::int)",
        "sketch_table(NULL, 0.01)",
        "diff(NULL, 'items', 0.01)",
        "sync(NULL, 'items', 0.01)",
    ],
)
def test_null_is_never_an_empty_answer(items: Pair, call: str) -> None:
    with refused("22023"):
        items.local.run(f"SELECT * FROM recon.{call}")


def test_an_index_is_no_table(items: Pair) -> None:
    with refused("22023", "42809", naming=["items_pkey"]):
        items.local.sketch("items_pkey", tolerance=TOLERANCE)


def test_the_sketch_of_another_table(items: Pair) -> None:
    items.remote.run("CREATE TABLE cities (name text PRIMARY KEY, place point)")
    with refused("42703", naming=["name"]):
        SKETCH.repair(items, remote_rel="cities", deletes=True)


def test_arguments_by_position(items: Pair) -> None:
    table = ("embedding", "l2", "id", "title", "id <> 1")
    repair = (True, False, True, True, 100, 0.9)
    sketch = items.remote.one("sketch_table", "items", TOLERANCE, 30, *table, 5, None)
    local = (sketch["sketch_table"], "items", "embedding", None, "id <> 1")
    live = (items.peer, "items", TOLERANCE, *table, "items", 5)
    for diff, write, arguments in ("decode", "apply", local), ("diff", "sync", live):
        assert tally(items.local.call(diff, *arguments)) == (4, PLANTED.extra, 2)
        report = items.local.one(write, *arguments, *repair)
        assert (report["inserted"], report["updated"], report["deleted"]) == (4, 0, PLANTED.extra)


def test_the_columns_of_a_difference(items: Pair, method: Method) -> None:
    rows = {row["key"]["id"]: row for row in method.diff(items)}
    assert list(rows[1]) == ["kind", "key", "distance", "columns", "error", "data"]
    slack = 1e-7 if method.exact else TOLERANCE
    for number, side in (
        (1, items.remote),
        (11, items.remote),
        (21, items.remote),
        (301, items.local),
    ):
        (true,) = side.records(f"SELECT * FROM items WHERE id = {number}")
        true["embedding"] = pytest.approx(true["embedding"], abs=slack)
        assert rows[number]["data"] == true
        assert 0 <= rows[number]["error"] <= (0 if method.exact else TOLERANCE)


@both_protocols
def test_a_live_run_needs_no_seed(items: Pair) -> None:
    assert tally(LIVE.diff(items, seed=None)) == PLANTED


@both_protocols
def test_a_tolerance_below_the_drift_is_pointed_out(items: Pair, key: str | None) -> None:
    items.local.call("diff", items.peer, "items", 0.01, key=key)
    assert items.local.notices == []
    items.local.call("diff", items.peer, "items", 1e-9, key=key)
    assert "recon.measure()" in items.local.said("NOTICE")


def test_the_sketch_of_another_model_is_pointed_out(items: Pair) -> None:
    items.remote.run("UPDATE items SET embedding = embedding[:5]")
    with refused("54000", naming=["5 dimensions", "local ones 8"]):
        items.local.call("decode", items.remote.sketch(tolerance=0.01), "items")


def test_a_misspelt_foreign_server(items: Pair) -> None:
    with refused("08001", naming=["primry", "no foreign server"]):
        items.local.call("diff", "primry", "items", 0.01)
