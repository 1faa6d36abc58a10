"""Comparing tables that Citus distributes, on a coordinator and two workers."""

from pathlib import Path

import pytest
from psycopg import sql
from support.checks import agree, assert_same, found, ids, reconcile, refused, tally, written
from support.citus import (
    BY_ID,
    COLUMNS,
    LOCAL,
    REFERENCE,
    WIDE,
    Rig,
    distribute,
    each_live_method,
    each_method,
    each_side,
    methods,
    wiped,
)
from support.cluster import READER
from support.methods import CLIENT, LIVE, NATIVE, PUSH, SKETCH, STOCK, Method
from support.sides import Pair
from support.tables import EXTRA, MISSING, PLANTED, ROWS, TOLERANCE, Counts, fill

from harness import client
from harness.citus import Citus


@each_method
def test_sides_that_are_sharded_otherwise(rig: Rig, single_node: Citus, how: Method) -> None:
    with wiped(single_node) as other:
        for pair in Pair.of(rig.citus, other), Pair.of(other, rig.citus):
            pair.run("DROP TABLE IF EXISTS items")
            pair.run("CREATE TABLE items (id bigint, title text, embedding real[])")
            fill(pair)
            distribute(rig.citus)
            distribute(other, "create_distributed_table('items', 'id', shard_count => 3)")
            reconcile(how, pair, PLANTED, key="id")


@methods(SKETCH, LIVE, PUSH, CLIENT)
@each_side
def test_only_sums_sketches_and_suspects_leave_the_shards(
    rig: Rig, nodes: Citus, how: Method, sharded: str
) -> None:
    rows, dimensions = 40_000, 96
    pair = rig.load(sharded, WIDE, rows=rows, dimensions=dimensions, drift=1e-7)
    nodes.traffic()
    assert ids(how.diff(pair, capacity=20), "missing") == MISSING
    # A message with an address and an id, for each row, would be more.
    assert nodes.traffic() < 27 * rows
    assert written(how.repair(pair, deletes=True, capacity=20)) == PLANTED
    assert nodes.traffic() < 27 * rows
    assert how.diff(pair, capacity=20) == []


def test_a_sketch_is_that_of_the_same_rows_anywhere(rig: Rig) -> None:
    rig.load("remote")
    rig.citus.run("CREATE TABLE gathered AS TABLE items")
    for options in {}, {"key": ""}, {"tolerance": 0}, {"tolerance": None}, {"filter": "id < 0"}:
        sketch = rig.citus.sketch(**{"tolerance": TOLERANCE} | options)
        assert sketch == rig.citus.sketch("gathered", shape=sketch, filter=options.get("filter"))


def test_the_recipe_gives_what_sketch_agg_does(rig: Rig) -> None:
    rig.load("remote")
    page = Path(__file__).parents[1] / "docs/shards.md"
    recipe = page.read_text().split("```sql")[1].split("```")[0]
    whole = rig.citus.value(
        "SELECT recon.sketch_agg(embedding, recon.empty_sketch(0.01)) FROM items"
    )
    assert rig.citus.value(recipe) == whole
    rig.citus.run("CREATE VIEW vectors AS SELECT embedding FROM items")
    by_table = rig.citus.sketch("vectors", key="", shape=sql.SQL("recon.empty_sketch(0.01)"))
    assert rig.citus.one("describe", by_table)["rows"] == ROWS
    assert rig.citus.call("decode", sql.SQL(f"recon.subtract('{by_table}', '{whole}')")) == []


@each_side
def test_measure(rig: Rig, sharded: str) -> None:
    pair = rig.load(sharded, rows=3000)
    for pair.local.protocol in "native", "stock":
        measured = pair.local.one("measure", pair.peer, "items")
        assert measured["rows_sampled"] == 1000 and 1e-7 < measured["drift_median"] < 1e-5


@each_method
@each_side
def test_values_that_are_printed_under_settings(
    rig: Rig, how: Method, sharded: str, key: str | None
) -> None:
    rig.pair(sharded).run("CREATE TYPE mood AS ENUM ('low', 'high')")
    columns = f"{COLUMNS}, mood mood, days date[], at timestamptz, doc jsonb, score float8"
    select = """id, title, x, (ARRAY['low', 'high'])[id % 2 + 1]::mood,
                ARRAY['2026-01-02'::date + id], to_timestamp(id), jsonb_build_object('é', id),
                id / 7.0::float8"""
    reconcile(how, rig.load(sharded, columns, select), PLANTED.under(key), key=key)


@pytest.mark.parametrize(
    ("here", "there", "value"),
    [
        ("numeric[]", "numeric[]", "x"),
        ("real[]", "vector", "x"),
        ("halfvec", "numeric[]", "x::real[]"),
        ("sparsevec", "sparsevec", "x::vector"),
        ("sparsevec", "vector", "x::vector"),
        ("vector[]", "vector[]", "ARRAY[x::vector, x::vector]"),
        ("point", "point", "point(x[1], x[2])"),
        ("bit(8)", "bit(8)", "binary_quantize(x::vector)"),
    ],
)
def test_each_kind_of_vector_in_stock_sql(
    rig: Rig, here: str, there: str, value: str, key: str | None
) -> None:
    pair = rig.pair("local")
    for side, of in (pair.local, here), (pair.remote, there):
        side.run(f"CREATE TABLE items (id bigint PRIMARY KEY, title text, embedding {of})")
    fill(pair, f"id, title, {value}")
    distribute(rig.citus)
    for tolerance in TOLERANCE, 0:
        options = {"key": key, "vector": "embedding", "tolerance": tolerance}
        assert tally(STOCK.diff(pair, **options)) == tally(NATIVE.diff(pair, **options))
    reconcile(STOCK, pair, None, key=key, vector="embedding")


@each_live_method
@each_side
@pytest.mark.parametrize(
    "filter",
    [
        "at::date = '1970-01-01'",
        "id < 20 OR id > 200",
        "id IN (SELECT id FROM items WHERE title LIKE '%1')",
        "at < now() AND id <> 2",
    ],
)
def test_a_filter_means_what_it_does_to_the_caller(
    rig: Rig, how: Method, sharded: str, filter: str
) -> None:
    pair = rig.load(sharded, f"{COLUMNS}, at timestamptz", "id, title, x, to_timestamp(id * 300)")
    pair.run("CREATE TABLE gathered AS TABLE items")
    if how is not CLIENT:
        pair.run("SET TimeZone = 'Asia/Tokyo'")
    expected = LIVE.truth(pair, rel="gathered", key="id", filter=filter)
    assert_same(how.diff(pair, filter=filter), expected, how)
    report = how.repair(pair, filter=filter, deletes=True, max_fraction=1)
    assert written(report) == found(report) != Counts()
    assert (how.diff(pair, filter=filter), pair.local.said("WARNING")) == ([], "")


@each_method
@each_side
def test_a_view_and_partitions(rig: Rig, how: Method, sharded: str) -> None:
    pair = rig.pair(sharded)
    pair.run(f"""CREATE TABLE items ({COLUMNS}) PARTITION BY RANGE (id);
        CREATE TABLE low PARTITION OF items FOR VALUES FROM (0) TO (12);
        CREATE TABLE high PARTITION OF items DEFAULT""")
    fill(pair)
    distribute(rig.citus)
    pair.run("CREATE VIEW most AS SELECT * FROM items WHERE id <> 2")
    agree(how, pair, PLANTED._replace(missing=4), rel="most", key="id")
    if sharded == "local":
        with refused("0A000", naming=["the table under it"]):
            how.repair(pair, rel="most", key="id")
    reconcile(how, pair, PLANTED)


@each_method
@each_side
def test_a_repeated_key(rig: Rig, how: Method, sharded: str) -> None:
    pair = rig.load(sharded, "id bigint, title text, embedding vector")
    rig.citus.run("INSERT INTO items VALUES (100, 'again'), (5000, 'item 101')")
    for key in "id", "title":
        with refused("21000"):
            how.diff(pair, key=key)


@methods(NATIVE, STOCK, CLIENT)
def test_a_role_that_may_only_read(rig: Rig, how: Method) -> None:
    pair = rig.load("remote")
    rig.citus.run(f"GRANT SELECT ON items TO {READER}")
    reconcile(how, Pair(pair.local, pair.remote, pair.remote.conninfo(READER)), PLANTED)


def test_a_sketch_s_filter_means_what_it_does_to_the_caller(rig: Rig) -> None:
    pair = rig.load("remote", f"{COLUMNS}, at timestamptz", "id, title, x, to_timestamp(id * 300)")
    filter = "at::date = '1970-01-02'"
    pair.run("SET TimeZone = 'Asia/Tokyo'; SET citus.select_opens_transaction_block = off")
    assert rig.citus.one("describe", rig.citus.sketch(filter=filter))["rows"] == 121
    assert ids(SKETCH.diff(pair, filter=filter), "extra") == EXTRA


def test_tracking_is_refused(rig: Rig) -> None:
    rig.load("local")
    with refused("0A000", naming=["Citus"]):
        rig.citus.call("track", "items", TOLERANCE)


def test_the_shards_step_takes_no_state_but_its_own(rig: Rig) -> None:
    with refused("22023"):
        rig.plain.run("SELECT recon._add_shard_row(recon.empty_sketch(), '', ROW(1))")
    with refused("22023"):
        rig.plain.run("SELECT recon._sketch_shards('', ROW(1))")


@each_method
@each_side
def test_a_filter_on_an_ordinary_table_that_reads_a_distributed_one(
    rig: Rig, how: Method, sharded: str
) -> None:
    pair = rig.pair(sharded)
    pair.run(f"CREATE TABLE items ({COLUMNS}); CREATE TABLE parents (id bigint, at timestamptz)")
    fill(pair)
    rig.citus.run(f"SELECT {BY_ID.replace('items', 'parents')}")
    pair.run("INSERT INTO parents SELECT i, to_timestamp(i * 300) FROM generate_series(1, 400) i")
    pair.run("SET TimeZone = 'Asia/Tokyo'")
    filter = "id IN (SELECT id FROM parents WHERE at::date = '1970-01-02')"
    zone = " options=-cTimeZone=Asia/Tokyo"
    if how is CLIENT:
        arguments = {"tolerance": TOLERANCE, "filter": filter, "deletes": True}
        answer = client.call("sync", pair.peer, pair.local.conninfo() + zone, "items", arguments)
        [report] = answer.records()
    else:
        report = how.repair(pair, filter=filter, deletes=True)
    assert (found(report), written(report)) == (Counts(extra=3), Counts(extra=3))
    assert (report["local_rows"], report["remote_rows"]) == (124, 121)


@methods(SKETCH, NATIVE, STOCK, PUSH)
@pytest.mark.parametrize("by", [LOCAL, REFERENCE], ids=["local", "reference"])
def test_a_view_that_reads_a_setting_of_the_application(rig: Rig, how: Method, by: str) -> None:
    pair = rig.load("remote", by=by)
    pair.run("""CREATE VIEW mine AS SELECT * FROM items
                WHERE id % 2 = current_setting('app.Tenant', true)::int; SET app.tenant = 1""")
    setting = " options=-capp.tenant=1"
    if how is PUSH:
        rig.plain.run("DROP VIEW mine; CREATE VIEW mine AS SELECT * FROM items WHERE id % 2 = 1")
    options = {"rel": "mine", "key": "id", "deletes": True, "dry_run": True}
    report = how.repair(Pair(pair.local, pair.remote, pair.peer + setting), **options)
    assert found(report) == Counts(3, 2, 2)


TENANT = "id % 2 = current_setting('app.tenant', true)::int"
QUOTED = TENANT.replace("'", "''")
HIDDEN_SETTINGS = {
    "view": (f"CREATE VIEW seen AS SELECT id FROM parents WHERE {TENANT}", "TABLE seen"),
    "body": (
        f"CREATE FUNCTION seen(id bigint) RETURNS bool STABLE RETURN {TENANT}",
        "SELECT id FROM parents WHERE seen(id)",
    ),
    "dynamic": (
        f"""CREATE FUNCTION seen(id bigint, OUT seen bool) LANGUAGE plpgsql STABLE AS $$BEGIN
            EXECUTE 'SELECT {QUOTED} FROM (SELECT $1 AS id) s' INTO seen USING id; END$$""",
        "SELECT id FROM parents WHERE seen(id)",
    ),
    "source": (
        f"CREATE FUNCTION seen(id bigint) RETURNS bool LANGUAGE sql STABLE AS $$SELECT {TENANT}$$",
        "SELECT id FROM parents WHERE seen(id)",
    ),
}


@methods(SKETCH, NATIVE, STOCK, CLIENT)
@pytest.mark.parametrize("code", HIDDEN_SETTINGS)
@pytest.mark.parametrize("is_distributed", [False, True], ids=["ordinary", "distributed"])
def test_a_setting_that_only_a_filter_reaches(
    rig: Rig, how: Method, code: str, is_distributed: bool
) -> None:
    pair, (create, query) = rig.pair("remote"), HIDDEN_SETTINGS[code]
    pair.run(f"CREATE TABLE items ({COLUMNS}); CREATE TABLE parents (id bigint)")
    fill(pair)
    if is_distributed:
        distribute(rig.citus)
    rig.citus.run(f"SELECT {BY_ID.replace('items', 'parents')}")
    pair.run("INSERT INTO parents SELECT generate_series(1, 400)")
    pair.run("DROP FUNCTION IF EXISTS seen")
    rig.citus.run(create)
    rig.citus.run("SET app.tenant = 1")
    rig.plain.run(create.replace(TENANT, "id % 2 = 1").replace(QUOTED, "id % 2 = 1"))
    pair = Pair(pair.local, pair.remote, pair.peer + " options=-capp.tenant=1")
    report = how.repair(pair, filter=f"id IN ({query})", deletes=True, dry_run=True)
    assert found(report) == Counts(3, 2, 2)


def test_an_ordinary_table_needs_no_plpgsql(rig: Rig) -> None:
    pair = rig.pair("remote")
    pair.run(f"CREATE TABLE items ({COLUMNS}); CREATE TABLE parents (id bigint)")
    fill(pair)
    rig.citus.run(f"SELECT {BY_ID.replace('items', 'parents')}")
    rig.citus.run(f"GRANT SELECT ON items, parents TO {READER}")
    with rig.citus.connection.transaction(force_rollback=True):
        rig.citus.run("REVOKE USAGE ON LANGUAGE plpgsql FROM PUBLIC")
        rig.citus.run(f"SET LOCAL ROLE {READER}")
        sketch = rig.citus.sketch(tolerance=TOLERANCE, filter="id <= 30")
        assert rig.citus.one("describe", sketch)["rows"] == 30
        with refused("42501", ours=False):
            rig.citus.sketch(tolerance=TOLERANCE, filter="id IN (TABLE parents)")


@methods(LIVE, NATIVE, CLIENT)
def test_a_standby_of_the_coordinator(rig: Rig, how: Method) -> None:
    pair = rig.load("remote")
    with rig.citus.server.standby() as standby:
        assert tally(how.diff(Pair(pair.local, pair.remote, standby.conninfo()))) == PLANTED


def test_the_client_shows_the_error_of_a_filter_that_fails_on_a_worker(rig: Rig) -> None:
    pair = rig.pair("local")
    pair.run(f"CREATE TABLE items ({COLUMNS}); CREATE TABLE parents (id bigint)")
    fill(pair)
    rig.citus.run(f"SELECT {BY_ID.replace('items', 'parents')}")
    with refused("42601", ours=False):
        CLIENT.diff(pair, filter="NOT EXISTS (SELECT FROM parents p WHERE p.id = 1000)")


@each_method
def test_a_columnar_table(rig: Rig, how: Method) -> None:
    pair = rig.pair("local")
    rig.citus.run("CREATE EXTENSION IF NOT EXISTS citus_columnar")
    rig.citus.run(f"CREATE TABLE items ({COLUMNS}) USING columnar")
    rig.plain.run(f"CREATE TABLE items ({COLUMNS})")
    fill(pair)
    agree(how, pair, PLANTED)
    agree(how, Pair.of(pair.remote, pair.local), Counts(3, 5, 4))
