"""What a type says beside its numbers: an array's shape, and a point's SRID, Z and M."""

from typing import Any

import pytest
from support.checks import ids, refused
from support.hints import pasted
from support.methods import LIVE, SKETCH, Method
from support.sides import Pair, both_protocols, only

pytestmark = [pytest.mark.every_major, pytest.mark.repairs]

WITHIN = {"vector": "v WITHIN 0.5", "tolerance": None}
WIDE, TALL, FLAT = "{{1,2,3},{4,5,6}}", "{{1,2},{3,4},{5,6}}", "{1,2,3,4,5,6}"
CUBE = "{{{1,2},{3,4},{5,6}},{{7,8},{9,10},{11,12}}}"


def load(pair: Pair, kind: str, rows: dict[int, tuple[str | None, str | None]], remote: str = ""):
    """Each row is its remote value and its local one. None leaves it out of that side."""
    for index, (side, its_kind) in enumerate([(pair.remote, remote or kind), (pair.local, kind)]):
        side.run(f"CREATE TABLE items (id int PRIMARY KEY, v {its_kind})")
        for number, values in rows.items():
            if values[index] is not None:
                side.run("INSERT INTO items VALUES (%s, %s)", number, values[index])


def assert_finds(method: Method, pair: Pair, changed: list[int], **options: Any) -> None:
    """Row 100 is missing. A repair must make it and the changed rows as the remote ones are."""
    rows = method.diff(pair, **options)
    if options.get("key") == "":
        assert (ids(rows, "missing"), ids(rows, "extra")) == ([*changed, 100], changed)
    else:
        assert (ids(rows, "changed"), ids(rows, "missing"), len(rows)) == (
            changed,
            [100],
            len(changed) + 1,
        )
    method.repair(pair, deletes=True, **options)
    assert LIVE.diff(pair, **options) == []
    assert pair.local.said("WARNING") == pair.remote.said("WARNING") == ""


def column(pair: Pair, expression: str, where: str = "true") -> list[list[Any]]:
    query = f"SELECT {expression} FROM items WHERE {where} ORDER BY id"
    return [side.column(query) for side in (pair.remote, pair.local)]


SHAPES = {
    1: (WIDE, TALL),
    2: (FLAT, WIDE),
    3: (WIDE, FLAT),
    4: ("{{1,2,3,4,5,6}}", FLAT),
    5: (CUBE, CUBE),
    6: (f"[0:5]={FLAT}", FLAT),
    7: (f"[0:1][1:3]={WIDE}", WIDE),
    100: (CUBE, None),
}


@pytest.mark.parametrize("kind", ["real[]", "float8[]", "numeric[]", "int[]"])
def test_arrays_of_different_shapes_differ(
    pair: Pair, method: Method, key: str | None, kind: str
) -> None:
    load(pair, kind, SHAPES)
    assert_finds(method, pair, [1, 2, 3, 4], key=key, **WITHIN)
    remote, local = column(pair, "array_dims(v)", "id NOT IN (6, 7)")
    assert local == remote


@pytest.mark.parametrize("vector", ["v", "v WITHIN 0"])
def test_lower_bounds_count_at_tolerance_0(
    pair: Pair, method: Method, key: str | None, vector: str
) -> None:
    load(pair, "float8[]", SHAPES)
    assert_finds(method, pair, [1, 2, 3, 4, 6, 7], key=key, vector=vector, tolerance=0)
    assert pair.local.contents() == pair.remote.contents()


@both_protocols
def test_a_shape_is_shown_and_survives_another_type(pair: Pair) -> None:
    load(pair, "int[]", {1: ("{{1.0,2.0,3.0},{4.0,5.0,6.0}}", TALL)}, remote="numeric[]")
    (row,) = LIVE.diff(pair, vector="v")
    assert (row["data"]["v"], row["distance"]) == ([[1, 2, 3], [4, 5, 6]], None)
    LIVE.repair(pair, vector="v")
    assert pair.local.column("SELECT v::text FROM items") == [WIDE]


def test_format_1_warns_of_shapes_and_writes_none_flat(pair: Pair) -> None:
    load(pair, "real[]", {1: (WIDE, TALL), 100: (WIDE, None)})
    sketch = pair.remote.sketch(tolerance=0.5)
    described = pair.remote.one("describe", sketch)
    assert (described["format"], described["details"]["ignored"]) == (1, [])
    assert "'v WITHIN 0.5 l2'" in pair.remote.said("WARNING")
    assert ids(pair.local.call("decode", sketch, "items"), "missing") == [100]
    assert "shape" in pair.local.said("WARNING")
    # Only the sketch can tell an empty table that its arrays had a shape.
    pair.local.run("TRUNCATE items")
    for call in SKETCH.repair, SKETCH.missing:
        with refused("22023", naming=["shape", "WITHIN"]):
            call(pair, tolerance=0.5)
    assert pair.local.contents() == []


@pytest.mark.parametrize("metric", ["cosine", "l1"])
def test_the_hint_for_format_2_keeps_the_metric(pair: Pair, metric: str) -> None:
    longer, nudged = "{{2,4,6},{8,10,12}}", "{{1.2,2.2,3.2},{4,5,6}}"
    load(pair, "real[]", {1: (WIDE, TALL), 2: (WIDE, longer), 3: (WIDE, nudged)})
    pair.remote.sketch(tolerance=0.5, metric=metric)
    hinted = pasted(pair.remote.said("WARNING"))
    assert ids(SKETCH.diff(pair, **hinted), "changed") == {"cosine": [1], "l1": [1, 2, 3]}[metric]


def test_the_hint_for_format_2_keeps_every_column(pair: Pair) -> None:
    load(pair, "real[]", {1: (None, "{{1},{2}}")})
    pair.remote.run("""DROP TABLE items;
                       CREATE TABLE items (id int PRIMARY KEY, lon real, "Lat" real);
                       INSERT INTO items VALUES (1, 1, 2)""")
    sketch = pair.remote.sketch(tolerance=25, vector='lon, "Lat"', metric="sphere")
    pair.local.call("decode", sketch, "items", vector="v")
    hinted = pasted(pair.local.said("WARNING"))
    assert hinted == {"vector": 'lon, "Lat" WITHIN 25.0 sphere'}
    assert ids(
        pair.local.call("decode", pair.remote.sketch(**hinted), "items", vector="v"), "changed"
    ) == [1]


def test_an_aggregate_warns_once(pair: Pair) -> None:
    load(pair, "real[]", {1: (WIDE, None), 2: (TALL, None)})
    pair.remote.run("SELECT recon.sketch_agg(v) FROM items GROUP BY id")
    assert ["WITHIN" in notice.text for notice in pair.remote.notices] == [True]


def test_format_2_adds_subtracts_and_shapes_others(pair: Pair) -> None:
    load(pair, "real[]", {1: (WIDE, TALL), 2: (WIDE, WIDE), 3: (FLAT, FLAT)})
    whole = pair.remote.sketch(vector="v within 0.5 L1", tolerance=7, metric="cosine", capacity=5)
    described = pair.remote.one("describe", whole)
    assert [described[name] for name in ("format", "tolerance", "metric")] == [2, 0.5, "l1"]
    pair.remote.run(
        "CREATE TABLE a AS SELECT * FROM items WHERE id = 1; DELETE FROM items WHERE id = 1"
    )
    parts = [pair.remote.sketch(name, shape=whole) for name in ("a", "items")]
    assert pair.remote.one("add", *parts)["add"] == whole
    difference = pair.local.one("subtract", whole, pair.local.sketch(shape=whole))["subtract"]
    assert ids(pair.local.call("decode", difference), "changed") == [1]

    first = pair.remote.sketch(tolerance=0.5, metric="l1", capacity=5)
    with refused("22023", naming=["format", "2 against 1"]):
        pair.remote.one("add", whole, first)
    with refused("22023", naming=["WITHIN", "format 1"]):
        pair.remote.sketch(vector="v WITHIN 0.5", shape=first)
    with refused("22023", naming=["WITHIN"]):
        pair.local.call("decode", whole, "items", vector="v WITHIN 0.5")


@only(18)
@pytest.mark.parametrize(
    "vector",
    ["v WITHIN", "WITHIN 1", "v WITHIN -1", "v WITHIN NaN", "v WITHIN 1 far", "v WITHIN 1 l2 x"],
)
def test_a_malformed_within_is_refused(pair: Pair, vector: str) -> None:
    load(pair, "real[]", {})
    with refused("22023"):
        pair.local.sketch(vector=vector)


@only(18)
def test_a_column_may_be_called_within(pair: Pair) -> None:
    pair.local.run('CREATE TABLE items ("v WITHIN 1" real[], "within" real[])')
    for vector, expected in ('"v WITHIN 1"', (1, None)), ("within WITHIN 2", (2, 2)):
        described = pair.local.one("describe", pair.local.sketch(vector=vector))
        assert (described["format"], described["tolerance"]) == expected


@only(15)
@pytest.mark.parametrize("options", [WITHIN, {"tolerance": 0}], ids=["within", "exact"])
def test_points_of_different_srids_differ(
    pair: Pair, method: Method, key: str | None, options: dict[str, Any]
) -> None:
    mercator, degrees, bare = (f"SRID={srid};POINT(10 20)" for srid in (3857, 4326, 0))
    rows = {1: (mercator, degrees), 2: (bare, degrees), 3: (degrees, bare), 4: (mercator, mercator)}
    load(pair, "geometry", rows | {100: ("SRID=2154;POINT(1 2)", None)})
    assert_finds(method, pair, [1, 2, 3], key=key, **options)
    remote, local = column(pair, "ST_SRID(v)")
    assert local == remote


@only(15)
@pytest.mark.parametrize("kind", ["geometry", "geography"])
@pytest.mark.parametrize("options", [WITHIN, {"tolerance": 0.5}], ids=["within", "argument"])
def test_z_and_m(
    pair: Pair, method: Method, key: str | None, kind: str, options: dict[str, Any]
) -> None:
    rows = {
        1: ("POINT M (10 20 5)", "POINT M (10.0000001 20 5)"),
        2: ("POINT Z (11 20 5)", "POINT Z (11.0000001 20 5)"),
        3: ("POINT ZM (12 20 5 6)", "POINT ZM (12.0000001 20 5 6)"),
        4: ("POINT M (13 20 5)", "POINT M (13 20 5.001)"),
        5: ("POINT M (14 20 5)", "POINT Z (14 20 5)"),
        6: ("POINT M (15 20 5)", "POINT (15 20)"),
        7: ("POINT ZM (16 20 5 6)", "POINT ZM (17 20 5 6)"),
        8: ("POINT Z (18 20 5)", "POINT Z (18 20 5.001)"),
        100: ("POINT ZM (19 20 5 6)", None),
    }
    load(pair, kind, rows)
    changed = [4, 5, 6, 7, 8] if kind == "geography" else [4, 5, 6, 7]
    assert_finds(method, pair, changed, key=key, **options)
    remote, local = column(pair, "ARRAY[ST_Z(v::geometry), ST_M(v::geometry)]", "id IN (4, 5, 100)")
    assert local == remote


@only(15)
def test_a_type_without_srids_matches_any(pair: Pair, method: Method) -> None:
    rows = {1: ("(10,20)", "SRID=3857;POINT(10.1 20)"), 100: ("(1,2)", None)}
    load(pair, "geometry", rows, remote="point")
    assert_finds(method, pair, [], **WITHIN)
    assert pair.local.column("SELECT DISTINCT ST_SRID(v) FROM items") == [3857]


@only(15)
def test_format_1_writes_the_srid_of_its_points(pair: Pair) -> None:
    load(pair, "geometry", {1: ("SRID=3857;POINT(10 20)", None)})
    SKETCH.repair(pair, tolerance=0.5)
    assert column(pair, "ST_SRID(v)") == [[3857], [3857]]
    assert pair.local.notices == pair.remote.notices == []

    pair.local.run("UPDATE items SET v = ST_SetSRID(v, 4326)")
    assert SKETCH.diff(pair, tolerance=0.5) == []
    assert "WITHIN" in pair.local.said("WARNING")

    pair.remote.run("INSERT INTO items VALUES (2, 'SRID=4326;POINT(1 2)')")
    with refused("22023", naming=["SRID", "WITHIN"]):
        SKETCH.repair(pair, tolerance=0.5)
    assert "WITHIN" in pair.remote.said("WARNING")


@only(15)
@pytest.mark.parametrize(("theirs", "ours"), [(3857, 4326), (4326, 3857)])
def test_format_1_warns_of_columns_that_fix_different_srids(
    pair: Pair, theirs: int, ours: int
) -> None:
    rows = {1: (f"SRID={theirs};POINT(10 20)", f"SRID={ours};POINT(10 20)")}
    load(pair, f"geometry(Point,{ours})", rows, remote=f"geometry(Point,{theirs})")
    assert ids(LIVE.diff(pair), "changed") == [1]
    SKETCH.diff(pair)
    assert "SRID" in pair.local.said("WARNING")


def test_emd_refuses_mixed_shapes(pair: Pair) -> None:
    load(pair, "real[]", {1: (None, WIDE), 2: (None, TALL)})
    with refused("22023", naming=["shapes"]):
        pair.local.one("emd", "items", "items")
