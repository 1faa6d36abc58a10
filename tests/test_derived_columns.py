"""A column that is generated from the vector is not compared, and is not lost for that."""

from support.checks import refused
from support.methods import LIVE, SKETCH
from support.sides import Pair

TABLE = "CREATE TABLE items (id int PRIMARY KEY, v real[], n real {})"
GENERATED = "GENERATED ALWAYS AS (v[1]) STORED"


def test_a_column_that_only_the_remote_side_generates(pair: Pair) -> None:
    pair.local.run(TABLE.format(""))
    pair.remote.run(TABLE.format(GENERATED) + "; INSERT INTO items VALUES (1, '{3,4}')")
    sketch = pair.remote.sketch(tolerance=0.01)
    assert pair.remote.one("describe", sketch)["details"]["ignored"] == ["n"]
    for shaped in sketch, pair.remote.sketch(shape=sketch):
        with refused("42703", naming=['"n"', "ignore"]):
            pair.local.call("apply", shaped, "items")
    pair.local.call("apply", sketch, "items", ignore="n")
    assert pair.local.column("SELECT n FROM items") == [None]
    LIVE.repair(pair)
    assert pair.local.column("SELECT n FROM items") == [3]


def test_a_live_run_still_shows_it(pair: Pair) -> None:
    pair.run(TABLE.format(GENERATED))
    pair.remote.run("INSERT INTO items VALUES (1, '{3,4}')")
    pair.local.run("INSERT INTO items VALUES (2, '{5,6}')")
    assert {row["kind"]: row["data"]["n"] for row in LIVE.diff(pair)} == {"missing": 3, "extra": 5}
    assert [row["n"] for row in LIVE.missing(pair)] == [3]
    assert SKETCH.repair(pair)["inserted"] == 1


def test_an_ignored_column_that_cannot_be_copied_is_mentioned(pair: Pair) -> None:
    pair.local.run(TABLE.format(""))
    pair.remote.run(TABLE.format("") + "; ALTER TABLE items ALTER n TYPE text")
    LIVE.repair(pair, ignore="n LOCAL")
    assert pair.local.notices == []
    LIVE.repair(pair, ignore="n")
    assert '"n" is not copied' in pair.local.said("NOTICE")
