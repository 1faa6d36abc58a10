"""Tables on which a run in stock SQL has to take care where a native one need not."""

import psycopg
import pytest
from support.cluster import READER
from support.methods import LIVE, STOCK
from support.sides import Pair, Record, only


def keys(found: list[Record], kind: str, column: str = "id") -> list[int]:
    return sorted(row["key"][column] for row in found if row["kind"] == kind)


def last_run(pair: Pair) -> Record:
    return pair.local.one("last_run")


@pytest.mark.usefixtures("protocol")
def test_a_view_that_sums_floats(pair: Pair, key: str | None) -> None:
    pair.run("""
        CREATE TABLE chunks AS SELECT i * 7919 % 300 AS doc, sin(i) + i * 7919 % 300 * 3 AS x
        FROM generate_series(1, 6000) AS i;
        ANALYZE chunks;
        CREATE VIEW items AS SELECT doc, avg(x) AS x FROM chunks GROUP BY doc ORDER BY doc""")
    pair.remote.run("UPDATE chunks SET x = x + 1 WHERE doc % 10 = 0")
    found = LIVE.diff(pair, vector="x", key="doc" if key is None else key)
    kinds = ["changed"] if key is None else ["extra", "missing"]
    expected = [(kind, doc) for kind in kinds for doc in range(0, 300, 10)]
    assert sorted((row["kind"], row["data"]["doc"]) for row in found) == expected


@pytest.mark.parametrize("setting", ["extra_float_digits = 0", "bytea_output = escape"])
def test_a_view_that_prints_by_the_settings(pair: Pair, key: str | None, setting: str) -> None:
    pair.run("""
        CREATE TABLE base AS SELECT id, sin(id) AS x, int4send(id) AS b
        FROM generate_series(1, 200) AS id;
        CREATE VIEW items AS SELECT id, x, x::text AS digits, b::text AS bytes FROM base""")
    pair.remote.run("DELETE FROM base WHERE id <= 3")
    pair.local.run(f"SET {setting}")
    found = STOCK.diff(pair, vector="x", key="id" if key is None else key)
    assert sorted((row["kind"], row["data"]["id"]) for row in found) == [
        ("extra", id) for id in (1, 2, 3)
    ]


@pytest.mark.usefixtures("protocol")
def test_a_view_that_changes_between_scans_is_refused(pair: Pair) -> None:
    pair.run("CREATE VIEW items AS SELECT id, random() AS x FROM generate_series(1, 50) AS id")
    with pytest.raises(psycopg.errors.SerializationFailure, match="gave different rows"):
        LIVE.diff(pair, vector="x", key="id", tolerance=1e-9)


@only(18)
def test_a_filter_reads_only_its_own_rows(pair: Pair) -> None:
    pair.run("""
        CREATE TABLE items (id int PRIMARY KEY, tenant int, x float8);
        INSERT INTO items SELECT i, i / 1000, i FROM generate_series(0, 49999) AS i;
        CREATE INDEX ON items (tenant);
        ANALYZE items""")
    pair.remote.run("UPDATE items SET x = x + 1 WHERE tenant = 7 AND id % 100 = 0")
    read = """SELECT sum(pg_stat_get_xact_tuples_returned(oid)) FROM pg_class
              WHERE relname LIKE 'items%'"""
    with pair.local.connection.transaction():
        before = pair.local.value(read)
        found = STOCK.diff(pair, vector="x", filter="tenant = 7")
        assert pair.local.value(read) - before < 10_000
    assert keys(found, "changed") == list(range(7000, 8000, 100))


@only(18)
def test_arrays_longer_than_a_vector(pair: Pair) -> None:
    pair.run("""
        CREATE TABLE items (id int PRIMARY KEY, v real[]);
        INSERT INTO items SELECT i, array_fill(0.001::real * i, ARRAY[16001])
        FROM generate_series(1, 3) AS i""")
    pair.remote.run("UPDATE items SET v[16001] = 1 WHERE id = 2")
    assert keys(STOCK.diff(pair), "changed") == [2]


@pytest.mark.every_major
@pytest.mark.parametrize("tolerance", [0.01, 0])
def test_a_role_that_may_not_use_the_extension(
    pair: Pair, major: int, key: str | None, tolerance: float
) -> None:
    value = "st_point({}, 1)" if major == 15 else "ARRAY[{}, '-0']::real[]::vector"
    pair.run(f"""
        CREATE TABLE items AS SELECT id, {value.format("id")} AS v
        FROM generate_series(1, 50) AS id;
        ALTER TABLE items ADD PRIMARY KEY (id)""")
    pair.remote.run(f"""
        DELETE FROM items WHERE id = 1;
        UPDATE items SET v = {value.format("id + 0.001")} WHERE id = 2;
        GRANT SELECT ON items TO {READER};
        REVOKE USAGE ON SCHEMA extensions FROM PUBLIC""")
    try:
        limited = Pair(pair.local, pair.remote, pair.remote.conninfo(READER))
        found = STOCK.diff(limited, key=key, tolerance=tolerance)
    finally:
        pair.remote.run("GRANT USAGE ON SCHEMA extensions TO PUBLIC")
    moved = [] if tolerance else [("changed", 2)] if key is None else [("extra", 2), ("missing", 2)]
    assert sorted((row["kind"], row["data"]["id"]) for row in found) == sorted(
        [("extra", 1), *moved]
    )
    if tolerance:
        assert "USAGE on the schema extensions" in pair.local.said("NOTICE")


@only(15)
def test_a_peer_gets_time_to_take_arrays_apart(pair: Pair) -> None:
    pair.run("CREATE TABLE items (id int PRIMARY KEY, v real[])")
    fill = (
        "INSERT INTO items SELECT i, array_fill(i::real, '{{1536}}') FROM generate_series(1, {}) i"
    )
    pair.local.run(fill.format(1))
    pair.remote.run(fill.format(2500))
    pair.run("ANALYZE items")
    pair.local.run("SET recon.peer_timeout = '1s'")
    assert keys(STOCK.diff(pair), "missing") == list(range(2, 2501))


@only(18)
def test_an_outsized_row_fetches_only_its_like(pair: Pair) -> None:
    pair.run("""
        CREATE TABLE items AS SELECT ARRAY[sin(i), cos(i), sin(i * 7)]::vector AS v
        FROM generate_series(1, 1000) AS i;
        INSERT INTO items VALUES ('[1000, 0, 0]')""")
    pair.local.run("INSERT INTO items VALUES ('[1000, 0.00001, 0]'), ('[0, 1000, 0]')")
    found = STOCK.diff(pair, tolerance=1e-4)
    assert [(row["kind"], row["data"]["v"]) for row in found] == [("extra", [0, 1000, 0])]
    assert last_run(pair)["details"]["rows_fetched"] == 1


@only(18)
def test_crowds_of_copies_beyond_the_memory(pair: Pair) -> None:
    pair.run("CREATE TABLE items AS SELECT point(i % 2, 0) AS v FROM generate_series(1, 8000) AS i")
    pair.local.run("INSERT INTO items SELECT point(5, 5) FROM generate_series(1, 9000)")
    pair.remote.run("INSERT INTO items SELECT point(7, 7) FROM generate_series(1, 3000)")
    pair.local.run("SET recon.max_memory = '1MB'")
    STOCK.diff(pair)
    counts = [last_run(pair)[name] for name in ("local_rows", "remote_rows", "extra", "missing")]
    assert counts == [17_000, 11_000, 9000, 3000]


@only(18)
def test_arrays_of_vectors_without_array_nulls(pair: Pair) -> None:
    pair.run("""
        CREATE TABLE items (id int PRIMARY KEY, v vector[]);
        INSERT INTO items
        VALUES (1, ARRAY['[1, 2]'::vector]), (2, ARRAY['[1, 2]'::vector, NULL])""")
    pair.remote.run("UPDATE items SET v[1] = '[1, 2.001]'")
    pair.local.run("SET array_nulls = off")
    assert keys(STOCK.diff(pair, vector="v"), "changed") == [2]
