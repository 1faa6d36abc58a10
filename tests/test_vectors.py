"""Every type and metric of vector, and the values that trip distance computations."""

from typing import Any

import pytest
from support.checks import agree, reconcile, refused
from support.methods import LIVE, SKETCH, Method
from support.sides import Pair, both_protocols, only
from support.tables import MISSING, PLANTED, Counts, create, fill, plant, point

pytestmark = [pytest.mark.every_major, pytest.mark.repairs]

BITS = "(SELECT string_agg((e > 0)::int::text, '') FROM unnest(x) AS e)"
BYTES = f"substr(varbit_send({BITS}::varbit), 5)"
INTEGERS = "ARRAY(SELECT round(e * 30000) FROM unnest(x) AS e)"
PLACE = "ST_Point(x[1] * 180, x[2] * 90, 4326)"
DOMAINS = """CREATE DOMAIN coordinates AS real[] CHECK (cardinality(VALUE) = 8);
             CREATE DOMAIN nested_coordinates AS coordinates NOT NULL"""
NAMED: dict[str, Any] = {"vector": "embedding"}
WIDE_BITS: dict[str, Any] = {"dimensions": 256, "drift": 1e-4, "tolerance": 8}


def case(major: int, kind: str, value: str = "x", **more: Any) -> Any:
    """A column type and its value in terms of the coordinates `x`. `more` has any options.

    `remote` among them is the remote column's type, where that differs.
    """
    remote = more.pop("remote", None)
    label = "-".join(filter(None, [f"pg{major}", kind, remote, more.get("metric")]))
    return pytest.param(major, kind, remote, value, more, id=label)


TYPES = [
    case(15, "real[]"),
    case(18, "real[]", metric="L1"),
    case(15, "real[]", metric="Cosine", tolerance=0.001),
    case(18, "float8[]"),
    case(15, "numeric[]", **NAMED),
    case(15, "smallint[]", INTEGERS, tolerance=100, **NAMED),
    case(18, "int[]", INTEGERS, tolerance=100, metric="l1", **NAMED),
    case(15, "bigint[]", INTEGERS, tolerance=100, **NAMED),
    case(18, "point", "point(x[1], x[2])"),
    case(15, "bit(256)", f"{BITS}::bit(256)", **WIDE_BITS),
    case(18, "varbit", f"{BITS}::varbit", **WIDE_BITS | {"dimensions": 203}),
    case(18, "bytea", BYTES, **WIDE_BITS | NAMED),
    case(
        15,
        "bigint",
        f"{BITS}::bit(64)::bigint",
        metric="hamming",
        **WIDE_BITS | NAMED | {"dimensions": 64, "tolerance": 4},
    ),
    case(18, "vector(8)"),
    case(18, "vector", metric="cosine", tolerance=0.001),
    case(18, "halfvec(8)", tolerance=0.05),
    case(18, "sparsevec(8)", "(x[1:3] || '{0,0,0}' || x[7:8])::vector::sparsevec"),
    case(15, "geometry", "ST_Point(x[1], x[2])"),
    case(15, "geometry(PointZ,3857)", "ST_PointZ(x[1], x[2], x[3], 3857)"),
    case(15, "geography", PLACE, tolerance=50, drift=1e-9),
    case(15, "coordinates"),
    case(18, "nested_coordinates"),
]
MIXED_TYPES = [
    case(18, "vector(8)", remote="real[]"),
    case(18, "real[]", remote="vector(8)"),
    case(18, "vector(8)", remote="halfvec(8)", tolerance=0.2),
    case(18, "halfvec(8)", remote="vector(8)", tolerance=0.2),
    case(15, "real[]", remote="float8[]"),
]


@pytest.mark.parametrize(("major", "kind", "remote_kind", "value", "more"), TYPES + MIXED_TYPES)
def test_types(
    pair: Pair,
    method: Method,
    key: str | None,
    kind: str,
    remote_kind: str | None,
    value: str,
    more: dict[str, Any],
) -> None:
    pair.run(DOMAINS)
    data = {name: more[name] for name in ("dimensions", "drift") if name in more}
    options = {name: more[name] for name in more.keys() - data.keys()}
    create(pair, kind, remote_kind)
    fill(pair, f"id, title, {value}", **data)
    reconcile(method, pair, PLANTED.under(key), key=key, **options)


@pytest.mark.parametrize(("major", "kind", "remote_kind", "value", "more"), TYPES)
def test_vectors_arrive_bit_for_bit_at_tolerance_zero(
    pair: Pair, method: Method, kind: str, remote_kind: str | None, value: str, more: dict[str, Any]
) -> None:
    pair.run(DOMAINS)
    create(pair, kind, remote_kind)
    fill(pair, f"id, title, {value}", dimensions=more.get("dimensions", 8), drift=0)
    options = {name: more[name] for name in ("vector", "metric") if name in more}
    method.repair(pair, tolerance=0, deletes=True, **options)
    assert pair.local.contents() == pair.remote.contents()


def test_a_point_in_several_columns(pair: Pair, method: Method, key: str | None) -> None:
    pair.run('CREATE TABLE items (id bigint PRIMARY KEY, title text, "Lat" numeric, lon float8)')
    fill(pair, "id, title, x[1], x[2]")
    reconcile(method, pair, PLANTED.under(key), key=key, vector='Lon, "Lat"')


@pytest.mark.parametrize(("major", "kind"), [(15, "float8[]"), (18, "vector")])
@pytest.mark.parametrize("dimensions", [1536, 3072])
def test_vectors_stored_out_of_line(
    pair: Pair, method: Method, key: str | None, kind: str, dimensions: int
) -> None:
    create(pair, kind)
    fill(pair, rows=40, dimensions=dimensions, drift=1e-7)
    toast = "SELECT pg_relation_size(reltoastrelid) FROM pg_class WHERE oid = 'items'::regclass"
    assert pair.remote.value(toast) > 0
    reconcile(method, pair, PLANTED.under(key), key=key, capacity=30)


def test_compressed_vectors(pair: Pair, method: Method) -> None:
    create(pair)
    fill(pair, "id, title, x || array_fill(0::float8, '{2000}')", rows=40)
    assert pair.remote.value("SELECT count(pg_column_compression(embedding)) FROM items") == 40
    reconcile(method, pair, PLANTED, capacity=30)


@pytest.mark.parametrize(("major", "metric"), [(15, "l2"), (18, "l1"), (18, "cosine")])
def test_vectors_with_no_position(pair: Pair, method: Method, key: str | None, metric: str) -> None:
    plant(pair)
    ones = ",1,1,1,1,1,1,1}"
    odd = [None, "{}", *("{" + first + ones for first in ("NULL", "NaN", "Infinity", "-Infinity"))]
    odd += ["{0,0,0,0,0,0,0,0}"]
    insert = "INSERT INTO items VALUES (%s, 'odd', %s)"
    for number, value in enumerate(odd):
        pair.local.run(insert, 1000 + number, value)
        pair.remote.run(insert, 1000 + number, value)
        pair.remote.run(insert, 2000 + number, value)
        pair.local.run(insert, 3000 + number, odd[number - 1])
        pair.remote.run(insert, 3000 + number, value)
    pair.local.run(insert, 4000, "{NaN,1.000001,1,1,1,1,1,1}")
    pair.remote.run(insert, 4000, "{NaN" + ones)
    counts = Counts(PLANTED.missing + len(odd), PLANTED.extra, PLANTED.changed + len(odd) + 1)
    reconcile(method, pair, counts.under(key), key=key, metric=metric, tolerance=0.001)


def test_a_column_of_nothing_but_nulls(pair: Pair, method: Method, key: str | None) -> None:
    create(pair)
    fill(pair, "id, title, NULL")
    reconcile(method, pair, Counts(5, 3, 2).under(key), key=key)


def test_mixed_lengths(pair: Pair, method: Method, key: str | None) -> None:
    create(pair)
    fill(pair, dimensions="3 + id % 4 * 5")
    pair.local.run("UPDATE items SET embedding = embedding || 0::real WHERE id = 40")
    counts = PLANTED._replace(changed=PLANTED.changed + 1)
    reconcile(method, pair, counts.under(key), key=key)


@only(18)
@pytest.mark.parametrize(
    ("offset", "scale"), [(6e6, 0.1), (0, 1e-100), (0, 1e100), (-1e9, 1)], ids=str
)
@pytest.mark.parametrize("metric", ["l2", "l1"])
def test_magnitudes(
    pair: Pair, method: Method, key: str | None, offset: float, scale: float, metric: str
) -> None:
    create(pair, "float8[]")
    scaled = f"ARRAY(SELECT {offset}::float8 + e * {scale}::float8 FROM unnest(x) AS e)"
    fill(pair, f"id, title, {scaled}", dimensions=3)
    reconcile(method, pair, PLANTED.under(key), key=key, metric=metric, tolerance=scale / 100)


def test_the_largest_coordinates(items: Pair, method: Method, key: str | None) -> None:
    items.run("ALTER TABLE items ALTER embedding TYPE float8[]")
    largest = "INSERT INTO items VALUES (%s, '', array_fill(1.7976931348623157e308::float8, '{8}'))"
    items.local.run(largest, 1000)
    items.remote.run(largest, 1000)
    items.remote.run(largest, 1001)
    rows = method.missing(items, key=key)
    assert [row["embedding"] for row in rows if row["id"] >= 1000] == [[1.7976931348623157e308] * 8]


@only(15)
def test_geography_across_the_date_line_and_at_the_poles(
    pair: Pair, method: Method, key: str | None
) -> None:
    create(pair, "geography")
    places = [
        ("180 10", "-180 10"),
        ("179.99999 0", "-179.99999 0"),
        ("0 90", "135 90"),
        ("10 -89.99999", "-170 -89.99999"),
        ("179.99 20", "-179.99 20"),
        ("0 89.99", "180 89.99"),
    ]
    insert = "INSERT INTO items VALUES (%s, '', %s)"
    for number, (ours, theirs) in enumerate(places):
        pair.local.run(insert, number, f"POINT({ours})")
        pair.remote.run(insert, number, f"POINT({theirs})")
    reconcile(method, pair, Counts(changed=2).under(key), key=key, tolerance=200)
    sketch = pair.remote.sketch(tolerance=200)
    assert pair.local.one("describe", sketch)["metric"] == "sphere"


@only(15)
def test_other_geometries_are_compared_exactly(pair: Pair, method: Method) -> None:
    create(pair, "geometry")
    fill(pair, "id, title, ST_Point(x[1], x[2])")
    pair.run(
        "INSERT INTO items VALUES (1000, '', 'LINESTRING(0 0, 1 1)'), (1001, '', 'POINT EMPTY')"
    )
    pair.local.run("INSERT INTO items VALUES (1002, '', 'LINESTRING(0 0, 1 1.000001)')")
    pair.remote.run("INSERT INTO items VALUES (1002, '', 'LINESTRING(0 0, 1 1)')")
    reconcile(method, pair, PLANTED._replace(changed=PLANTED.changed + 1))


@both_protocols
def test_cosine_keeps_lengths_that_the_common_rows_agree_on(items: Pair) -> None:
    options = {"metric": "cosine", "tolerance": 0.001}
    norm = "sqrt((SELECT sum(e * e) FROM unnest(embedding) AS e))"
    true = items.remote.column(f"SELECT {norm} FROM items WHERE id = ANY (%s) ORDER BY id", MISSING)

    def lengths() -> list[float]:
        rows = sorted(SKETCH.missing(items, **options), key=lambda row: row["id"])
        return [sum(e * e for e in row["embedding"]) ** 0.5 for row in rows]

    assert lengths() == pytest.approx(true, rel=0.01)
    items.local.run("UPDATE items SET embedding = ARRAY(SELECT e * id FROM unnest(embedding) AS e)")
    assert lengths() == pytest.approx([1] * len(MISSING), rel=0.01)
    agree(LIVE, items, PLANTED, **options)


def test_integer_coordinates_stay_in_their_type(pair: Pair, key: str | None) -> None:
    create(pair, "smallint[]")
    fill(pair, f"id, title, {INTEGERS}", drift=1e-5)
    pair.remote.run(
        "INSERT INTO items VALUES (1000, '', array_fill(32767, '{4}') || '{-32768,0,0,0}')"
    )
    counts = PLANTED._replace(missing=PLANTED.missing + 1).under(key)
    reconcile(SKETCH, pair, counts, key=key, tolerance=500, **NAMED)


@only(15)
def test_two_candidate_columns_need_a_choice(items: Pair, method: Method) -> None:
    items.run(f"ALTER TABLE items ADD second real[]; UPDATE items SET second = {point('id')}")
    with refused("22023", naming=["embedding", "second", "vector"]):
        method.diff(items)
    reconcile(method, items, PLANTED, **NAMED)
