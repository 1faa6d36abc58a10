"""A column that is generated from the vector is not compared, and is not lost for that."""

import psycopg
import pytest
from support.checks import ids, refused
from support.hints import pasted
from support.methods import LIVE, SKETCH, Method
from support.repairs import load
from support.sides import Pair, both_protocols, only

pytestmark = pytest.mark.repairs

TABLE = "CREATE TABLE items (id int PRIMARY KEY, v real[], n real {})"
GENERATED = "GENERATED ALWAYS AS (v[1]) STORED"


@both_protocols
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


@pytest.mark.parametrize("vector", ["v", "v; s"])
def test_a_column_that_only_the_local_side_generates(
    method: Method, pair: Pair, key: str | None, vector: str
) -> None:
    pair.local.run(TABLE.format(f"{GENERATED}, s real, t text"))
    pair.remote.run(TABLE.format(", s real, t text"))
    rows = (
        "INSERT INTO items (id, v, s, t) SELECT i, ARRAY[i, 1], 0, '' FROM generate_series(1, 5) i"
    )
    pair.run(rows)
    pair.remote.run("""UPDATE items SET n = (ARRAY[1, 9, NULL, 9, 9])[id];
                       UPDATE items SET t = 'new' WHERE id = 4;
                       UPDATE items SET v[2] = 2 WHERE id = 5""")
    found = method.diff(pair, key=key, vector=vector)
    if key is None:
        assert {row["key"]["id"]: row["columns"] for row in found} == {4: ["t"], 5: ["v"]}
    else:
        assert (ids(found, "missing"), ids(found, "extra")) == ([4, 5], [4, 5])


def test_a_sketch_that_it_overfills_names_it(pair: Pair) -> None:
    pair.local.run(TABLE.format(GENERATED))
    pair.remote.run(TABLE.format(""))
    pair.run("INSERT INTO items (id, v) SELECT i, ARRAY[i, 1] FROM generate_series(1, 500) i")
    with refused("54000") as caught:
        SKETCH.diff(pair, capacity=10)
    assert pasted(caught.value) == {"ignore": "n"}
    assert SKETCH.diff(pair, capacity=10, ignore="n") == []


@both_protocols
def test_a_live_run_still_shows_it(pair: Pair) -> None:
    pair.run(TABLE.format(GENERATED))
    pair.remote.run("INSERT INTO items VALUES (1, '{3,4}')")
    pair.local.run("INSERT INTO items VALUES (2, '{5,6}')")
    assert {row["kind"]: row["data"]["n"] for row in LIVE.diff(pair)} == {"missing": 3, "extra": 5}
    assert [row["n"] for row in LIVE.missing(pair)] == [3]
    assert SKETCH.repair(pair)["inserted"] == 1


@both_protocols
def test_an_ignored_column_that_cannot_be_copied_is_mentioned(pair: Pair) -> None:
    pair.local.run(TABLE.format(""))
    pair.remote.run(TABLE.format("") + "; ALTER TABLE items ALTER n TYPE text")
    LIVE.repair(pair, ignore="n LOCAL")
    assert pair.local.notices == []
    LIVE.repair(pair, ignore="n")
    assert '"n" is not copied' in pair.local.said("NOTICE")


@only(15)
@both_protocols
def test_a_generated_part_is_repaired_through_its_sources(pair: Pair) -> None:
    columns = """id int PRIMARY KEY, lon float8, lat float8,
                 p point GENERATED ALWAYS AS (point(lon, lat)) STORED"""
    load(pair, columns, "(1, 1, 1)", "(1, 5, 5), (2, 7, 7)")
    assert LIVE.repair(pair, ignore="lon, lat")["updated"] == 0
    assert "ignore => 'lon COPY, lat COPY'" in pair.local.said("WARNING")
    pair.local.notices.clear()
    assert LIVE.repair(pair, ignore="lon COPY, lat COPY")["skipped"] == 0
    assert (pair.local.contents(), pair.local.notices) == (pair.remote.contents(), [])


@only(15)
@pytest.mark.parametrize(
    ("vector", "theirs", "differs"),
    [
        ("p", "(1, 1.001, 1)", False),
        ("p WITHIN 0.01; x WITHIN 0.01; y WITHIN 0.01", "(1, 5, 1.001)", False),
        ("p WITHIN 0.01; x WITHIN 0.01; y WITHIN 1", "(1, 5, 1.5)", True),
    ],
)
def test_a_generated_part_is_warned_of_only_if_it_still_differs(
    method: Method, pair: Pair, vector: str, theirs: str, differs: bool
) -> None:
    columns = """id int PRIMARY KEY, x float8, y float8,
                 p point GENERATED ALWAYS AS (point(x, y)) STORED"""
    load(pair, columns, "(1, 1, 1)", f"{theirs}, (2, 7, 7)")
    report = method.repair(pair, vector=vector)
    assert (report["inserted"], report["updated"]) == (1, 1)
    assert bool(method.truth(pair, vector=vector)) == differs
    assert ("1 rows of public.items still differ" in pair.local.said("WARNING")) == differs
    assert bool(pair.local.notices) == differs


@pytest.mark.parametrize(
    ("vector", "compared"),
    [("v", True), ("v; s", True), ("v; s WITHIN 0", True), ("v; s WITHIN 1", False)],
)
def test_it_is_compared_if_every_part_is_exact(
    method: Method, pair: Pair, vector: str, compared: bool
) -> None:
    for side, axis in (pair.local, 1), (pair.remote, 2):
        side.run(TABLE.format(f"GENERATED ALWAYS AS (v[{axis}]) STORED, s real"))
        side.run("INSERT INTO items (id, v, s) VALUES (1, '{3,4}', 0), (2, '{5,5}', 0)")
    found = [(row["key"], row["columns"]) for row in method.diff(pair, tolerance=0, vector=vector)]
    assert found == ([({"id": 1}, ["n"])] if compared else [])


@only(18)
def test_close_rows_that_differ_in_it_are_paired_or_refused(pair: Pair) -> None:
    pair.local.run(f"CREATE TABLE items (v real[], n real {GENERATED})")
    pair.local.run("INSERT INTO items VALUES ('{1,0}'), ('{1.008,0}'), ('{7,7}')")
    pair.remote.run("CREATE TABLE items (v real[], n real)")
    pair.remote.run("INSERT INTO items VALUES ('{0.995,0}', 0), ('{1.004,0}', 0), ('{7,7}', 0)")
    answers = []
    for seed in range(60):
        try:
            answers.append(SKETCH.diff(pair, seed=seed))
        except psycopg.errors.ProgramLimitExceeded as error:
            assert pasted(error)["ignore"] == "n"
    assert len(answers) >= 20 and not any(answers)


@pytest.mark.parametrize("columns", ["id int PRIMARY KEY", "id int"])
def test_a_repair_does_not_warn_of_what_it_comes_out_as(pair: Pair, columns: str) -> None:
    pair.local.run(f"CREATE TABLE items ({columns}, v real[], n real {GENERATED})")
    pair.remote.run(f"CREATE TABLE items ({columns}, v real[], n real)")
    pair.remote.run("INSERT INTO items VALUES (3, '{3.3,3.7}', 3.3)")
    assert (SKETCH.repair(pair)["inserted"], pair.local.notices) == (1, [])
    assert SKETCH.diff(pair) == []


def test_a_sketch_that_carries_what_is_serial_here(pair: Pair) -> None:
    pair.local.run("CREATE TABLE items (id serial UNIQUE, v real[])")
    pair.local.run("INSERT INTO items (v) VALUES ('{1,1}'), ('{2,2}')")
    pair.remote.run("CREATE TABLE items (id int, v real[])")
    pair.remote.run("INSERT INTO items VALUES (1, '{1,1}'), (3, '{3,3}')")
    assert ids(SKETCH.diff(pair), "missing") == [3]
    pair.remote.run("INSERT INTO items VALUES (8, '{2,2}')")
    with refused("22023", naming=['"id"']) as caught:
        SKETCH.repair(pair, deletes=True)
    report = SKETCH.repair(pair, deletes=True, **pasted(caught.value))
    assert (report["inserted"], report["deleted"]) == (1, 0)
    assert pair.local.column("SELECT id FROM items ORDER BY v") == [1, 2, 3]
