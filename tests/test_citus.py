"""Tables that Citus distributes, on a coordinator and two workers. See `harness.citus`."""

from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pytest
from psycopg import sql
from support.checks import agree, assert_same, found, ids, reconcile, refused, tally, written
from support.cluster import READER, Cluster
from support.methods import CLIENT, LIVE, NATIVE, PUSH, SKETCH, STOCK, Method
from support.sides import PATIENCE, Pair, Side, eventually, in_background
from support.tables import EXTRA, MISSING, MOVED, PLANTED, ROWS, TOLERANCE, Counts, fill

from harness import citus, client
from harness.citus import Citus
from harness.servers import HOST, PASSWORD

pytestmark = pytest.mark.skipif(not citus.is_available(), reason=citus.ABSENT)

COLUMNS = "id bigint PRIMARY KEY, title varchar(20), embedding vector(8)"
WIDE = COLUMNS.replace("(8)", "(96)")
BY_ID = "create_distributed_table('items', 'id', shard_count => 8)"
REFERENCE = "create_reference_table('items')"
ONE_SHARD = "create_distributed_table('items', NULL)"
_SETTINGS = {"search_path": "public, extensions", "statement_timeout": "120s"}


def methods(*chosen: Method) -> pytest.MarkDecorator:
    names = {SKETCH: "sketch", LIVE: "auto", NATIVE: "native", STOCK: "stock"}
    names |= {PUSH: "push", CLIENT: "client"}
    return pytest.mark.parametrize("how", chosen, ids=[names[how] for how in chosen])


each_method = methods(SKETCH, NATIVE, STOCK, PUSH, CLIENT)
each_live_method = methods(NATIVE, STOCK, PUSH, CLIENT)
each_side = pytest.mark.parametrize("sharded", ["local", "remote"])


def _started(workers: int) -> Iterator[Citus]:
    with Citus(workers, _SETTINGS) as nodes:
        nodes.coordinator.psql(f"""
            CREATE SCHEMA extensions; GRANT USAGE ON SCHEMA extensions TO PUBLIC;
            CREATE EXTENSION vector SCHEMA extensions; CREATE EXTENSION dblink SCHEMA extensions;
            CREATE EXTENSION robust_recon; CREATE ROLE {READER} LOGIN PASSWORD '{PASSWORD}';
            INSERT INTO pg_dist_authinfo VALUES (0, '{READER}', 'password={PASSWORD}')""")
        yield nodes
        assert [line for node in nodes.nodes for line in node.crashes()] == []


@pytest.fixture(scope="module")
def nodes() -> Iterator[Citus]:
    yield from _started(2)


@pytest.fixture(scope="module")
def single_node() -> Iterator[Citus]:
    yield from _started(0)


def _wiped(nodes: Citus) -> closing[Side]:
    side = Side(nodes.coordinator, "postgres")
    # Citus has views of its own in that schema.
    side.run("DROP TABLE IF EXISTS items, parents, gathered CASCADE")
    side.run("DROP TYPE IF EXISTS mood")
    side.notices.clear()
    return closing(side)


def is_waiting(nodes: Citus) -> bool:
    waits = "SELECT 1 FROM pg_stat_activity WHERE wait_event_type = 'Lock'"
    return any(node.psql(waits, "-At") for node in nodes.nodes)


def distribute(side: Side, by: str = BY_ID) -> None:
    side.run(f"SELECT {by}")
    side.run("SELECT truncate_local_data_after_distributing_table('items')")
    side.notices.clear()


@dataclass
class Rig:
    """A coordinator, and a server without Citus."""

    citus: Side
    plain: Side

    def pair(self, sharded: str) -> Pair:
        return Pair.of(
            *((self.citus, self.plain) if sharded == "local" else (self.plain, self.citus))
        )

    def load(
        self,
        sharded: str,
        columns: str = COLUMNS,
        select: str = "id, title, x",
        by: str = BY_ID,
        **sizes: Any,
    ) -> Pair:
        pair = self.pair(sharded)
        pair.run(f"CREATE TABLE items ({columns})")
        fill(pair, select, **sizes)
        distribute(self.citus, by)
        return pair


@pytest.fixture
def rig(nodes: Citus, cluster: Cluster) -> Iterator[Rig]:
    with _wiped(nodes) as coordinator, closing(cluster.side(18, "local")) as plain:
        yield Rig(coordinator, plain)


@each_method
@each_side
@pytest.mark.parametrize("by", [BY_ID, REFERENCE, ONE_SHARD], ids=["hash", "reference", "one"])
def test_a_repair_with_a_key(rig: Rig, how: Method, sharded: str, by: str) -> None:
    pair = rig.load(sharded, by=by)
    reconcile(how, pair, PLANTED)
    assert pair.local.notices == []


@each_method
@each_side
@pytest.mark.parametrize("by", [BY_ID, ONE_SHARD], ids=["hash", "one"])
def test_a_repair_without_a_key(rig: Rig, how: Method, sharded: str, by: str) -> None:
    reconcile(how, rig.load(sharded, by=by), PLANTED.under(""), key="")


@each_method
def test_sides_that_are_sharded_otherwise(rig: Rig, single_node: Citus, how: Method) -> None:
    with _wiped(single_node) as other:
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
def test_a_key_that_other_tenants_have_too(rig: Rig, how: Method) -> None:
    columns = "tenant int, id bigint, title text, embedding vector, PRIMARY KEY (tenant, id)"
    pair = rig.load(
        "local", columns, "1, id, title, x", "create_distributed_table('items', 'tenant')"
    )
    pair.run("INSERT INTO items SELECT 2, id, title, embedding FROM items")
    others = pair.local.contents("(SELECT * FROM items WHERE tenant = 2)")
    filter = "tenant = 1 AND to_timestamp(id)::date < '2000-01-01'"
    reconcile(how, pair, PLANTED, key="id", filter=filter)
    assert pair.local.contents("(SELECT * FROM items WHERE tenant = 2)") == others


@methods(SKETCH, NATIVE, PUSH, CLIENT)
def test_copies_at_one_place_on_several_shards(rig: Rig, how: Method) -> None:
    pair = rig.pair("local")
    pair.run("CREATE TABLE items (id bigserial, embedding vector)")
    rig.citus.run(f"SELECT {BY_ID}")
    pair.local.run("INSERT INTO items (embedding) SELECT '[1,1]' FROM generate_series(1, 40)")
    pair.run("INSERT INTO items (embedding) VALUES ('[5,5]')")
    kept = 0 if how.exact else 30
    pair.remote.run(f"INSERT INTO items (embedding) SELECT '[1,1]' FROM generate_series(1, {kept})")
    report = how.repair(pair, key="", deletes=True, max_fraction=1)
    assert (report["deleted"], report["skipped"]) == (40 - kept, 0)
    assert pair.local.value("SELECT count(*) FROM items") == kept + 1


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


@methods(NATIVE, PUSH, CLIENT)
def test_more_rows_than_a_statement_holds(rig: Rig, how: Method) -> None:
    pair = rig.load("local", WIDE, rows=3000, dimensions=96)
    pair.local.run("DELETE FROM items WHERE id > 1500; UPDATE items SET title = 'old'")
    reconcile(how, pair, None)
    pair.local.run("TRUNCATE items")
    reconcile(how, pair, Counts(missing=3000))


@each_method
@each_side
def test_a_repeated_key(rig: Rig, how: Method, sharded: str) -> None:
    pair = rig.load(sharded, "id bigint, title text, embedding vector")
    rig.citus.run("INSERT INTO items VALUES (100, 'again'), (5000, 'item 101')")
    for key in "id", "title":
        with refused("21000"):
            how.diff(pair, key=key)


@each_method
def test_a_row_cannot_move_to_another_shard(rig: Rig, how: Method) -> None:
    columns = "id bigint, title text, embedding vector"
    pair = rig.load("local", columns, by="create_distributed_table('items', 'title')")
    before = pair.local.contents()
    with refused("0A000", naming=["title", "Add that column to key"]):
        how.repair(pair, key="id")
    assert pair.local.contents() == before
    reconcile(how, pair, None, key="id, title")


@each_method
def test_copies_of_a_replicated_table_need_a_key(rig: Rig, how: Method) -> None:
    with refused("0A000", naming=["replicated"]):
        how.repair(rig.load("local", by=REFERENCE), key="", deletes=True)


@methods(NATIVE, PUSH, CLIENT)
def test_an_action_that_would_take_rows_that_stay(rig: Rig, how: Method) -> None:
    columns = """tenant int, id bigint, parent bigint, embedding vector, PRIMARY KEY (tenant, id),
                 FOREIGN KEY (tenant, parent) REFERENCES items ON DELETE CASCADE"""
    pair = rig.load(
        "local", columns, "1, id, NULL, x", "create_distributed_table('items', 'tenant')"
    )
    pair.local.run(f"UPDATE items SET parent = {EXTRA[0]} WHERE id = 100")
    with refused("55000", naming=["action"]):
        how.repair(pair, deletes=True, ignore="parent LOCAL")
    assert pair.local.value("SELECT count(*) FROM items WHERE id = 100") == 1
    reconcile(how, pair, None)


@methods(NATIVE, STOCK, CLIENT)
@pytest.mark.parametrize("workers", [2, 0])
def test_a_row_that_both_sides_get_meanwhile_stays(
    rig: Rig, single_node: Citus, how: Method, workers: int
) -> None:
    with _wiped(single_node) as alone:
        pair = Rig(rig.citus if workers else alone, rig.plain).load("local")
        holder, writer = pair.remote.lock(), pair.local.session()
        # The client waits before it takes any snapshot, so there the source must get the row too.
        row = "INSERT INTO items VALUES (5000, 'late', NULL)"
        run = in_background(lambda: how.repair(pair, deletes=True))
        eventually(pair.remote.blocked, "the run waits for the peer")
        writer.run(row)
        holder.run(f"{row if how is CLIENT else ''}; COMMIT")
        assert written(run.result(PATIENCE)) == PLANTED
        assert writer.value("SELECT count(*) FROM items WHERE id = 5000") == 1


@methods(SKETCH, NATIVE, PUSH, CLIENT)
def test_a_row_that_changes_during_the_repair_is_not_overwritten(
    rig: Rig, nodes: Citus, how: Method
) -> None:
    pair = rig.load("local")
    holder = pair.local.session()
    holder.run(f"BEGIN; UPDATE items SET title = 'mine' WHERE id = {MOVED[0]}")
    run = in_background(lambda: how.repair(pair))
    watcher = pair.local.session()
    eventually(lambda: is_waiting(nodes), "the repair waits for the row")
    holder.run("COMMIT")
    with refused("40001", ours=False):
        run.result(PATIENCE)
    assert watcher.value(f"SELECT title FROM items WHERE id = {MOVED[0]}") == "mine"


@each_live_method
def test_a_reload_of_the_source_deletes_nothing(rig: Rig, nodes: Citus, how: Method) -> None:
    pair = rig.load("remote")
    rig.citus.run("CREATE TABLE gathered AS TABLE items")
    holder = rig.citus.session()
    holder.run("BEGIN; TRUNCATE items; INSERT INTO items TABLE gathered")
    run = in_background(lambda: how.repair(pair, deletes=True, max_fraction=1))
    eventually(lambda: is_waiting(nodes), "the run waits for the reload")
    holder.run("COMMIT")
    assert written(run.result(PATIENCE)) == PLANTED


@methods(NATIVE, STOCK)
def test_a_shard_that_moves_during_a_run(rig: Rig, how: Method) -> None:
    pair = rig.load("local")
    holder, mover = pair.remote.lock(), pair.local.session()
    run = in_background(lambda: how.diff(pair))
    eventually(pair.remote.blocked, "the run waits for the peer")
    [(shard, port)] = mover.rows("SELECT shardid, nodeport FROM citus_shards ORDER BY 1 LIMIT 1")
    other = mover.value(
        f"SELECT nodeport FROM pg_dist_node WHERE groupid > 0 AND nodeport <> {port}"
    )
    mover.run(f"""SELECT citus_move_shard_placement({shard}, '{HOST}', {port}, '{HOST}', {other},
                                                    'block_writes')""")
    holder.run("COMMIT")
    with refused("40001"):
        run.result(PATIENCE)


def test_a_transaction_that_has_used_the_workers(rig: Rig) -> None:
    pair = rig.load("local")
    pair.local.run("BEGIN; DELETE FROM items WHERE id = 100")
    assert ids(LIVE.diff(pair), "missing") == [*MISSING, 100]
    with refused("55000", naming=["REPEATABLE READ"]):
        LIVE.repair(pair)
    pair.local.run(
        "ROLLBACK; BEGIN ISOLATION LEVEL REPEATABLE READ; DELETE FROM items WHERE id = 100"
    )
    assert [LIVE.repair(pair, deletes=deletes)["deleted"] for deletes in (False, True)] == [0, 3]
    assert LIVE.diff(pair) == []
    pair.local.run("ROLLBACK")
    agree(LIVE, pair, PLANTED)
    assert pair.local.value("SHOW transaction_isolation") == "read committed"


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


@methods(NATIVE, CLIENT)
def test_many_deletes_without_a_key(rig: Rig, how: Method) -> None:
    pair = rig.load("local")
    pair.remote.run("DELETE FROM items WHERE id > 100")
    reconcile(how, pair, None, key="")


@pytest.mark.parametrize(
    "by",
    ["create_reference_table('parents')", BY_ID.replace("items", "parents")],
    ids=["ref", "id"],
)
def test_the_client_repairs_a_parent_with_its_children(rig: Rig, by: str) -> None:
    pair = rig.pair("local")
    pair.run(f"CREATE TABLE parents ({COLUMNS}); CREATE TABLE items ({COLUMNS})")
    fill(pair, into="parents")
    fill(pair)
    rig.citus.run(f"SELECT {by}; SELECT truncate_local_data_after_distributing_table('parents')")
    distribute(rig.citus)
    pair.run("ALTER TABLE items ADD FOREIGN KEY (id) REFERENCES parents")
    options = f"--tolerance={TOLERANCE}", "--deletes", "--format=json"
    reports = client.run("sync", pair.peer, pair.local.conninfo(), "items", "parents", *options)
    assert [written(report) for report in reports.records()] == [PLANTED, PLANTED]
    assert LIVE.truth(pair) == LIVE.truth(pair, rel="parents") == []


@methods(SKETCH, CLIENT)
def test_a_writer_under_row_security(rig: Rig, how: Method) -> None:
    pair = rig.load("local")
    rig.citus.run(f"GRANT ALL ON items TO {READER}")
    rig.citus.run("ALTER TABLE items ENABLE ROW LEVEL SECURITY")
    rig.citus.run("CREATE POLICY everyone ON items USING (true)")
    reconcile(how, Pair(pair.local.session(READER), pair.remote, pair.peer), PLANTED)


@methods(NATIVE, CLIENT)
def test_an_insert_that_a_constraint_refuses(rig: Rig, how: Method) -> None:
    pair = rig.load("local")
    rig.citus.run(f"ALTER TABLE items ADD CONSTRAINT never CHECK (id <> {MISSING[0]})")
    with refused("23514", ours=False):
        how.repair(pair)


@methods(NATIVE, CLIENT)
def test_a_deferrable_value_moves_between_rows(rig: Rig, how: Method) -> None:
    columns = """tenant int, id bigint, title text, embedding vector, PRIMARY KEY (tenant, id),
                 UNIQUE (tenant, title) DEFERRABLE"""
    by = "create_distributed_table('items', 'tenant')"
    pair = rig.load("local", columns, "1, id, title, x", by)
    pair.remote.run(f"UPDATE items SET title = 'item ' || 111 - id WHERE id IN ({MOVED[0]}, 100)")
    reconcile(how, pair, PLANTED._replace(changed=5))


def test_a_value_of_a_worker_s_sequence(rig: Rig) -> None:
    pair = rig.load("local", COLUMNS.replace("bigint", "bigserial"))
    pair.remote.run(f"INSERT INTO items (id) VALUES ({2**48 + 2})")
    reconcile(LIVE, pair, PLANTED._replace(missing=6))
    assert pair.local.value("SELECT nextval('items_id_seq')") == MISSING[-1] + 1
    assert f"{2**48 + 2}) there" in pair.local.said("WARNING")


def test_tracking_is_refused(rig: Rig) -> None:
    rig.load("local")
    with refused("0A000", naming=["Citus"]):
        rig.citus.call("track", "items", TOLERANCE)


def test_the_shards_step_takes_no_state_but_its_own(rig: Rig) -> None:
    with refused("22023"):
        rig.plain.run("SELECT recon._add_shard_row(recon.empty_sketch(), '', ROW(1))")
    with refused("22023"):
        rig.plain.run("SELECT recon._sketch_shards('', ROW(1))")
