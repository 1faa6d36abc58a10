"""Repairing tables that Citus distributes."""

import pytest
from support.checks import reconcile, refused, written
from support.citus import (
    BY_ID,
    COLUMNS,
    LOCAL,
    ONE_SHARD,
    REFERENCE,
    WIDE,
    Rig,
    distribute,
    each_method,
    each_side,
    methods,
)
from support.cluster import READER
from support.methods import CLIENT, LIVE, NATIVE, PUSH, SKETCH, Method
from support.sides import Pair
from support.tables import EXTRA, MISSING, MOVED, PLANTED, TOLERANCE, Counts, fill

from harness import client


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
def test_a_key_that_other_tenants_have_too(rig: Rig, how: Method) -> None:
    columns = "tenant int, id bigint, title text, embedding vector, PRIMARY KEY (tenant, id)"
    pair = rig.load(
        "local", columns, "1, id, title, x", "create_distributed_table('items', 'tenant')"
    )
    pair.run("INSERT INTO items SELECT 2, id, title, embedding FROM items")
    others = pair.local.contents("(SELECT * FROM items WHERE tenant = 2)")
    filter = "tenant = 1 AND to_timestamp(id)::date < '2000-01-01' AND title <> 'selected'"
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


@methods(NATIVE, PUSH, CLIENT)
def test_more_rows_than_a_statement_holds(rig: Rig, how: Method) -> None:
    pair = rig.load("local", WIDE, rows=3000, dimensions=96)
    pair.local.run("DELETE FROM items WHERE id > 1500; UPDATE items SET title = 'old'")
    reconcile(how, pair, None)
    pair.local.run("TRUNCATE items")
    reconcile(how, pair, Counts(missing=3000))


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


@methods(SKETCH, NATIVE)
def test_a_trigger_has_the_caller_s_search_path(rig: Rig, how: Method) -> None:
    pair = rig.load("local", by=LOCAL)
    rig.citus.run("""DROP SCHEMA IF EXISTS audit CASCADE; CREATE SCHEMA audit;
        CREATE TABLE audit.notes (id bigint); SET search_path = public, audit, extensions""")
    rig.citus.run("""CREATE FUNCTION audit.note() RETURNS trigger LANGUAGE plpgsql AS
                     $$ BEGIN INSERT INTO notes VALUES (NEW.id); RETURN NEW; END $$""")
    rig.citus.run("CREATE TRIGGER t AFTER INSERT ON items FOR EACH ROW EXECUTE FUNCTION note()")
    rig.citus.run('SET search_path = "$user", public, audit, extensions')
    with rig.citus.connection.transaction():
        assert written(how.repair(pair, deletes=True)) == PLANTED
        assert rig.citus.value("SHOW search_path") == '"$user", public, audit, extensions'
    assert rig.citus.column("SELECT id FROM notes ORDER BY id") == MISSING


@each_method
def test_keys_that_equality_cannot_tell_apart(rig: Rig, how: Method) -> None:
    pair = rig.pair("local")
    pair.run("CREATE TABLE items (id bigint, wait interval, title text, embedding real[])")
    rig.citus.run(f"SELECT {BY_ID}")
    rows = """INSERT INTO items
              VALUES (1, '1 day', '{0}a', '{{1}}'), (1, '24 hours', '{0}b', '{{2}}')"""
    pair.local.run(rows.format("old "))
    pair.remote.run(rows.format(""))
    before = pair.local.contents()
    with refused("0A000", naming=["cannot tell"]):
        how.repair(pair, key="id, wait")
    assert pair.local.contents() == before


@methods(NATIVE, PUSH, CLIENT)
@pytest.mark.parametrize("by", [LOCAL, REFERENCE], ids=["local", "reference"])
def test_many_updates_of_a_table_that_is_not_spread(rig: Rig, how: Method, by: str) -> None:
    pair = rig.load("local", WIDE, by=by, rows=3000, dimensions=96)
    pair.local.run("UPDATE items SET title = 'old'")
    reconcile(how, pair, PLANTED._replace(changed=2995))


def test_a_sequence_that_was_started_in_a_worker_s_range(rig: Rig) -> None:
    pair = rig.load("local", COLUMNS.replace("bigint", "bigserial"))
    rig.citus.run(f"SELECT setval('items_id_seq', {10**15}, false)")
    pair.remote.run(f"INSERT INTO items (id) VALUES ({10**15 + 4})")
    reconcile(LIVE, pair, PLANTED._replace(missing=6))
    assert pair.local.value("SELECT nextval('items_id_seq')") == 10**15 + 5
    assert pair.local.notices == []


@pytest.mark.parametrize(
    "by",
    ["create_reference_table('parents')", "create_distributed_table('parents', 'k')"],
    ids=["ref", "k"],
)
def test_the_client_repairs_a_parent_that_was_made_again(rig: Rig, by: str) -> None:
    pair = rig.pair("local")
    pair.run("""
        CREATE TABLE parents (k int, id int, slug text, PRIMARY KEY (k, id), UNIQUE (k, slug));
        CREATE TABLE items (k int, id int, parent int, PRIMARY KEY (k, id))""")
    rig.citus.run(f"SELECT {by}")
    distribute(rig.citus, "create_distributed_table('items', 'k')")
    pair.run("ALTER TABLE items ADD FOREIGN KEY (k, parent) REFERENCES parents")
    for side, n in (pair.local, 1), (pair.remote, 2):
        side.run(f"INSERT INTO parents VALUES (1, {n}, 'a')")
        side.run(f"INSERT INTO items VALUES (1, {n}, {n})")
    options = "--tolerance=0", "--deletes", "--format=json"
    reports = client.run("sync", pair.peer, pair.local.conninfo(), "items", "parents", *options)
    assert [written(report) for report in reports.records()] == [Counts(1, 1)] * 2
    for table in "items", "parents":
        assert pair.local.contents(table) == pair.remote.contents(table)
