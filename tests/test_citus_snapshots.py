"""Runs on Citus while its tables change."""

import pytest
from support.checks import agree, ids, refused, written
from support.citus import Rig, each_live_method, is_waiting, methods, wiped
from support.methods import CLIENT, LIVE, NATIVE, PUSH, SKETCH, STOCK, Method
from support.sides import PATIENCE, eventually, in_background
from support.tables import MISSING, MOVED, PLANTED

from harness.citus import Citus
from harness.servers import HOST


@methods(NATIVE, STOCK, CLIENT)
@pytest.mark.parametrize("workers", [2, 0])
def test_a_row_that_both_sides_get_meanwhile_stays(
    rig: Rig, single_node: Citus, how: Method, workers: int
) -> None:
    with wiped(single_node) as alone:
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


def test_a_push_from_a_view_of_one_shard_keeps_a_snapshot(rig: Rig) -> None:
    pair = rig.load("remote")
    pair.run("CREATE VIEW one AS SELECT * FROM items WHERE id = 100")
    rig.citus.run("BEGIN")
    PUSH.repair(pair, rel="one", key="id", deletes=True)
    isolation = "SELECT current_setting('transaction_isolation') FROM one"
    assert rig.citus.value(isolation) == "repeatable read"
