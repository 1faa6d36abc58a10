"""Other columns are compared exactly and arrive exactly, whatever the two sides' settings."""

from contextlib import closing

import pytest
from support.checks import agree, ids, reconcile, refused, tally
from support.cluster import EXTENSION, Cluster
from support.databases import Databases
from support.methods import LIVE, Method
from support.sides import Pair, Side, both_protocols, only
from support.tables import PLANTED, Counts, plant

pytestmark = [pytest.mark.every_major, pytest.mark.repairs]

TYPES = """
    CREATE TYPE mood AS ENUM ('sad', 'fine', 'a "b", c');
    CREATE DOMAIN positive AS int CHECK (VALUE > 0);
    CREATE TYPE address AS (street text, since timestamptz)"""

# For each type, values that all differ from one another and from NULL.
DISTINCT = {
    "text": ["", "NULL", r"\N", " ", "a", "a ", "A", "é", "e\u0301", "'\"\\\t\r\n", "😀"],
    "json": ['{"a": 1}', '{"a":1}', '{"a":1,"a":2}', "null", '""', "1e400"],
    "jsonb": ['{"a": 1}', '{"a": "1"}', "null", "[]", "{}", '"null"'],
    "text[]": ["{}", "{NULL}", '{"NULL"}', '{""}', "{a,b}", '{"a,b"}', "[0:1]={a,b}", "{{a},{b}}"],
    "int[]": ["{}", "{1,2}", "{12}", "{2,1}"],
    "mood": ["sad", "fine", 'a "b", c'],
    "mood[]": ["{sad}", "{sad,fine}"],
    "positive": ["1", "2147483647"],
    "address": ['(a,"2024-01-02 03:04:05Z")', "(,)", '("",)'],
    "int4range": ["empty", "[1,5)", "[1,)", "(,)"],
    "tstzrange": ["[2024-01-02 03:04Z,2024-02-01 00:00Z)", "[2024-01-02 03:04Z,infinity]"],
    "float8": ["0", "1.7976931348623157e308", "1.7976931348623155e308", "5e-324", "NaN", "-inf"],
    "real": ["0.1", "0.10000001", "3.4028235e38", "inf"],
    "numeric": ["0", "1", "10", "0.1", "-1", "1e40", "NaN", "Infinity", "9223372036854775808"],
    "bigint": ["0", "-1", "9223372036854775807", "-9223372036854775808"],
    "boolean": ["true", "false"],
    "bytea": [r"\x", r"\x00", r"\x0000", r"\x5c27ff"],
    "date": ["2024-01-02", "2024-02-01", "0044-03-15 BC", "infinity"],
    "timestamp": ["2024-01-02 03:04:05", "2024-01-02 03:04:05.000001", "-infinity"],
    "timestamptz": ["2024-10-27 00:30Z", "2024-10-27 01:30Z", "1880-01-01 00:00Z"],
    "timetz": ["12:00+01", "11:00+00"],
    "interval": ["1 day", "24 hours", "-1 day +2 hours", "-1 day -2 hours", "1 mon"],
    "uuid": ["00000000-0000-0000-0000-000000000000", "ffffffff-0000-0000-0000-000000000001"],
    "inet": ["127.0.0.1", "127.0.0.1/8", "::1"],
    "money": ["1.50", "-1000000"],
    "char(3)": ["a", "ab", ""],
    "tsvector": ["a:1 b:2", "a b"],
}
UNUSUAL = {
    "TimeZone": "Asia/Kathmandu",
    "DateStyle": "SQL, DMY",
    "IntervalStyle": "sql_standard",
    "extra_float_digits": "-10",
    "bytea_output": "escape",
    "search_path": "pg_catalog",
    "standard_conforming_strings": "off",
    "escape_string_warning": "off",
    "array_nulls": "off",
}


def plant_values(pair: Pair) -> Counts:
    """One column a type. Each value is once in common, once missing, and once changed."""
    pair.run(TYPES)
    columns = ", ".join(f'"{kind}" {kind}' for kind in DISTINCT)
    pair.run(f"CREATE TABLE items (id int PRIMARY KEY, embedding real[], {columns})")
    number = 0
    for kind, distinct in DISTINCT.items():
        values = [None, *distinct]
        insert = f"""INSERT INTO items (id, embedding, "{kind}") VALUES (%s, '{{1,2}}', %s)"""
        for previous, value in zip(values, distinct, strict=False):
            number += 1
            pair.local.connection.cursor().executemany(
                insert, [(number, value), (number + 2000, previous)]
            )
            pair.remote.connection.cursor().executemany(
                insert, [(number + offset, value) for offset in (0, 1000, 2000)]
            )
    return Counts(missing=number, changed=number)


def exact_columns(side: Side) -> list[str]:
    names = ", ".join(f'"{kind}"' for kind in DISTINCT)
    return side.contents(f"(SELECT id, {names} FROM items)")


def test_values_of_every_type(pair: Pair, method: Method, key: str | None) -> None:
    reconcile(method, pair, plant_values(pair).under(key), key=key, capacity=400)
    assert exact_columns(pair.local) == exact_columns(pair.remote)


@pytest.mark.parametrize("where", ["local", "remote"])
def test_settings_make_no_difference(pair: Pair, method: Method, where: str) -> None:
    counts = plant_values(pair)
    sessions = pair.acting_as("postgres", "postgres")
    side: Side = getattr(sessions, where)
    for name, value in UNUSUAL.items():
        side.run("SELECT set_config(%s, %s, false)", name, value)
    peer = sessions.peer
    if where == "remote":
        options = " ".join(f"-c{name}={value.replace(' ', '')}" for name, value in UNUSUAL.items())
        peer += f" options='{options}'"
    unusual = Pair(sessions.local, sessions.remote, peer)

    report = method.repair(unusual, rel="public.items", capacity=400)
    assert (report["missing"], report["changed"]) == (counts.missing, counts.changed)
    assert exact_columns(pair.local) == exact_columns(pair.remote)
    assert {name: side.value(f"SHOW {name}") for name in UNUSUAL} == UNUSUAL


@pytest.mark.parametrize(("local_major", "remote_major"), [(15, 18), (18, 15)])
def test_major_versions_make_no_difference(
    cluster: Cluster, method: Method, key: str | None, local_major: int, remote_major: int
) -> None:
    with (
        closing(cluster.side(local_major, "local")) as local,
        closing(cluster.side(remote_major, "remote")) as remote,
    ):
        pair = Pair.of(local, remote)
        reconcile(method, pair, plant_values(pair).under(key), key=key, capacity=400)


@only(15)
@pytest.mark.parametrize(
    "encodings", [("LATIN1", "UTF8"), ("UTF8", "LATIN1"), ("LATIN1", "LATIN9")]
)
def test_encodings_make_no_difference(
    cluster: Cluster, databases: Databases, major: int, method: Method, encodings: tuple[str, str]
) -> None:
    local, remote = (
        databases.create(cluster.server(major, name), (EXTENSION, "dblink"), f"ENCODING {encoding}")
        for name, encoding in zip(("local", "remote"), encodings, strict=True)
    )
    pair = Pair.of(local, remote)
    plant(pair)
    pair.run("""UPDATE items SET title = title || ' café ÿ';
                ALTER TABLE items RENAME title TO "intitulé";
                ALTER TABLE items ALTER id TYPE text USING 'ñ' || id""")
    reconcile(method, pair, PLANTED)


@only(15)
@pytest.mark.parametrize("encodings", [("WIN1252", "UTF8"), ("UTF8", "WIN1252")])
@pytest.mark.parametrize(
    ("kind", "value"),
    [
        ("jsonb", '{"é": {"ü": 1, "zz": 2}, "ab": 3}'),
        ("jsonb[]", r'{"{\"é\": 1, \"ab\": 3}"}'),
        ("hstore", "é=>1, ab=>3"),
        ("tsvector", "€:1 é:3"),
    ],
)
def test_members_that_each_encoding_orders_its_own_way(
    cluster: Cluster,
    databases: Databases,
    major: int,
    method: Method,
    encodings: tuple[str, str],
    kind: str,
    value: str,
) -> None:
    extensions = (EXTENSION, "dblink", "hstore")
    local, remote = (
        databases.create(cluster.server(major, name), extensions, f"ENCODING {encoding}")
        for name, encoding in zip(("local", "remote"), encodings, strict=True)
    )
    pair = Pair.of(local, remote)
    pair.run(f"CREATE TABLE items (id int PRIMARY KEY, doc {kind}, embedding real[])")
    insert = "INSERT INTO items VALUES (1, %s, '{1}'), (2, %s, '{2}')"
    local.run(insert, value, value.replace("3", "4"))
    remote.run(insert, value, value)
    assert local.contents()[0] != remote.contents()[0]
    assert [row["key"] for row in method.diff(pair)] == [{"id": 2}]
    method.repair(pair)
    assert (method.diff(pair), local.said("WARNING")) == ([], "")


@pytest.mark.parametrize(
    ("kinds", "same", "other"),
    [
        (("int[]", "numeric[]"), ("{1,NULL,20}", "{1.0,NULL,20.00}"), "{10.0,NULL,2.0}"),
        (("numeric[]", "numeric[]"), ("{{1.50}}", "{{1.5}}"), "{1.50}"),
        (("float8[]", "float8[]"), ("{-0,1}", "{0,1}"), "{0,-1}"),
        (("numrange", "numrange"), ("[1,2.50)", "[1.0,2.5)"), "[10,25)"),
        (("jsonb", "jsonb"), ('{"boost": 1}', '{"boost": 1.0}'), '{"boost": "1"}'),
    ],
    ids=lambda value: value[0] if isinstance(value, tuple) else "",
)
def test_numbers_inside_other_values(
    pair: Pair,
    method: Method,
    key: str | None,
    kinds: tuple[str, str],
    same: tuple[str, str],
    other: str,
) -> None:
    for side, kind, value in zip((pair.local, pair.remote), kinds, same, strict=True):
        side.run(f"CREATE TABLE items (id int PRIMARY KEY, value {kind}, embedding real[])")
        second = other if side is pair.remote else value
        side.run("INSERT INTO items VALUES (1, %s, '{1}'), (2, %s, '{2}')", value, second)
    options = {"key": key, "vector": "embedding"}
    assert {row["data"]["id"] for row in method.diff(pair, **options)} == {2}
    method.repair(pair, deletes=True, **options)
    repaired = f"SELECT value::{kinds[1]} = %s FROM items WHERE id = 2"
    assert pair.local.value(repaired, other)
    assert (method.diff(pair, **options), pair.local.said("WARNING")) == ([], "")


@both_protocols
def test_a_time_zone_that_the_peer_lacks(cluster: Cluster) -> None:
    with closing(cluster.side(15, "local")) as local, closing(cluster.side(18, "remote")) as remote:
        pair = Pair.of(local, remote)
        plant(pair)
        ours, theirs = (
            set(s.column("SELECT name FROM pg_timezone_names")) for s in (local, remote)
        )
        if not ours - theirs:
            pytest.skip("these two builds know the same time zones")
        local.run("SELECT set_config('TimeZone', %s, false)", min(ours - theirs))
        assert tally(LIVE.diff(pair)) == PLANTED
        with refused("22023", naming=["TimeZone", "the peer"]):
            LIVE.diff(pair, filter="now()::date > '2000-01-01'")


def test_equal_numbers_spelt_differently(items: Pair, method: Method, key: str | None) -> None:
    items.run("ALTER TABLE items ADD a numeric, ADD b float8, ADD c real")
    items.local.run("UPDATE items SET a = 1.0, b = '-0', c = 'NaN' WHERE id BETWEEN 40 AND 49")
    items.remote.run("UPDATE items SET a = 1.00, b = 0, c = '-NaN' WHERE id BETWEEN 40 AND 49")
    agree(method, items, PLANTED.under(key), key=key)


def test_signed_zeros_in_a_vector_at_tolerance_zero(pair: Pair, method: Method) -> None:
    pair.run("CREATE TABLE items (id numeric PRIMARY KEY, embedding float8[])")
    pair.local.run("INSERT INTO items VALUES (1.0, '{-0,1}'), (2, '{0,1}')")
    pair.remote.run("INSERT INTO items VALUES (1.00, '{0,1}'), (2, '{0,1.0000000000000002}')")
    agree(method, pair, Counts(changed=1), tolerance=0)


def test_values_that_shift_between_columns(pair: Pair, method: Method, key: str | None) -> None:
    pair.run("CREATE TABLE items (id int PRIMARY KEY, a text, b text, embedding real[])")
    shifts = [
        (("ab", "c"), ("a", "bc")),
        (("x", None), (None, "x")),
        (("", "x"), ("x", "")),
        (("a,b", "c"), ("a", "b,c")),
        (("p", "q"), ("q", "p")),
    ]
    insert = "INSERT INTO items VALUES (%s, %s, %s, '{1}')"
    for number, (ours, theirs) in enumerate(shifts):
        pair.local.run(insert, number, *ours)
        pair.remote.run(insert, number, *theirs)
    reconcile(method, pair, Counts(changed=len(shifts)).under(key), key=key)


def test_a_megabyte_of_text(items: Pair, method: Method) -> None:
    long = "(SELECT string_agg(md5(n::text), '') FROM generate_series(1, 32768) AS n)"
    items.run(f"UPDATE items SET title = {long} WHERE id IN (1, 40, 41)")
    items.local.run("UPDATE items SET title = overlay(title PLACING '!' FROM 999999) WHERE id = 41")
    assert ids(method.diff(items, capacity=20), "changed") == [11, 12, 21, 22, 41]
    reconcile(method, items, PLANTED._replace(changed=5), capacity=20)
