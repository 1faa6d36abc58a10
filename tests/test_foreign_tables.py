"""What postgres_fdw does not tell: row security, and a snapshot that is older than a table."""

from collections.abc import Callable, Iterator
from itertools import product
from typing import Any

import psycopg
import pytest
from support.checks import refused, written
from support.cluster import EXTENSION, READER, WRITER, Cluster
from support.coordinator import EXACT, ROWS, SLOWLY, Coordinator, coordinating
from support.methods import CLIENT, LIVE, NATIVE, SKETCH, STOCK, Method
from support.sides import Pair, Side, both_protocols, during, only
from support.tables import Counts

from harness.servers import PASSWORD

POLICY = "ALTER TABLE {0} ENABLE ROW LEVEL SECURITY; CREATE POLICY few ON {0} USING (id % 10 > 0)"
RELOAD = "CREATE TEMP TABLE kept AS TABLE {0}; TRUNCATE {0}; INSERT INTO {0} TABLE kept"
CHANGES = {
    "reload": RELOAD.format("part"),
    "rewrite": "ALTER TABLE part ALTER title TYPE text USING title || ''",
    "swap": f"""CREATE TABLE next AS TABLE part; GRANT ALL ON next TO {READER};
                DROP TABLE part; ALTER TABLE next RENAME TO part""",
}


@pytest.fixture
def coordinator(pair: Pair, cluster: Cluster, major: int) -> Iterator[Coordinator]:
    with coordinating(pair, cluster, major) as made:
        made.create("title text", "id")
        made.gather()
        yield made


def is_marked(side: Side, rel: str = "items") -> bool:
    details = side.one("describe", side.sketch(rel, **EXACT))["details"]
    return bool(details["row_security"])


@pytest.mark.parametrize("method", [SKETCH, NATIVE], ids=["sketch", "native"])
@pytest.mark.parametrize("way", ["on the shard", "row by row", "through a view"])
def test_a_shards_row_security_refuses_deletes(
    coordinator: Coordinator, method: Method, way: str
) -> None:
    options = EXACT
    if way == "row by row":
        coordinator.on_shards(f"DROP EXTENSION {EXTENSION}")
    elif way == "through a view":
        coordinator.side.run("CREATE VIEW shown AS TABLE items")
        options = EXACT | {"remote_rel": "shown"}
    assert written(method.repair(coordinator.as_remote, deletes=True, **options)) == Counts()
    coordinator.shards[1].run(POLICY.format("part"))
    with refused("22023", naming=["row security"]):
        method.repair(coordinator.as_remote, deletes=True, **options)
    report = method.repair(coordinator.as_remote, deletes=True, filter="id % 10 > 0", **options)
    assert written(report) == Counts()
    assert coordinator.copy.value("SELECT count(*) FROM items") == ROWS


def test_only_a_policy_that_applies_marks_a_sketch(coordinator: Coordinator) -> None:
    shard = coordinator.shards[0]
    shard.run(f"DROP EXTENSION {EXTENSION}; {POLICY.format('part')}")
    steps = [
        f"ALTER TABLE part OWNER TO {READER}",
        "ALTER TABLE part FORCE ROW LEVEL SECURITY",
        f"""ALTER TABLE part RENAME TO base; CREATE VIEW part AS TABLE base;
            GRANT SELECT ON part TO {READER}""",
        "ALTER VIEW part SET (security_invoker = on)",
        f"""DROP VIEW part; CREATE TABLE part (LIKE base) PARTITION BY RANGE (id);
            ALTER TABLE part ATTACH PARTITION base DEFAULT; GRANT SELECT ON part TO {READER}""",
    ]
    marks = []
    for step in steps:
        shard.run(step)
        marks.append(is_marked(coordinator.side))
        assert marks[-1] == (coordinator.side.value("SELECT count(*) FROM items") < ROWS), step
    assert marks == [False, True, False, True, False]


@only(18)
def test_a_view_reaches_a_shard_as_its_owner(coordinator: Coordinator) -> None:
    coordinator.shards[0].run(POLICY.format("part"))
    coordinator.side.run(f"""
        CREATE USER MAPPING FOR postgres SERVER shard_0
            OPTIONS (user 'postgres', password '{PASSWORD}');
        GRANT USAGE ON FOREIGN SERVER shard_0, shard_1 TO {WRITER};
        GRANT SELECT ON items TO {WRITER};
        CREATE VIEW theirs AS TABLE items; ALTER VIEW theirs OWNER TO {WRITER}""")
    assert (is_marked(coordinator.side), is_marked(coordinator.side, "theirs")) == (False, True)


def test_what_cannot_be_checked_is_a_warning(coordinator: Coordinator) -> None:
    coordinator.side.run(f"GRANT SELECT ON items TO {WRITER}")
    user = coordinator.side.session(WRITER)
    assert user.call("decode", coordinator.copy.sketch(**EXACT), "items") == []
    assert user.said("WARNING") == ""
    assert user.one("describe", user.sketch(**EXACT))["rows"] == ROWS
    assert all(word in user.said("WARNING") for word in ["row security", "shard_0", "shard_1"])


@only(15)
def test_a_coordinator_without_dblink_still_works(coordinator: Coordinator) -> None:
    coordinator.side.run("BEGIN; DROP EXTENSION dblink")
    sketch = coordinator.side.sketch(**EXACT)
    coordinator.side.run("ROLLBACK")
    assert "dblink is not installed" in coordinator.side.said("WARNING")
    assert coordinator.copy.call("decode", sketch, "items") == []


@both_protocols
def test_a_peer_that_cannot_check_warns_the_caller_of_deletes(coordinator: Coordinator) -> None:
    coordinator.side.run(f"GRANT SELECT ON items TO {WRITER}")
    pair = coordinator.as_remote.acting_as("postgres", WRITER)
    assert written(LIVE.repair(pair, **EXACT)) == Counts()
    assert pair.local.said("WARNING") == ""
    assert written(LIVE.repair(pair, deletes=True, **EXACT)) == Counts()
    assert all(word in pair.local.said("WARNING") for word in ["row security", "shard_0"])


@pytest.mark.parametrize("rel", ["items", "shown"])
def test_stock_sql_checks_only_shards_that_take_part(coordinator: Coordinator, rel: str) -> None:
    coordinator.side.run("CREATE VIEW shown AS TABLE items")
    pair = coordinator.as_remote
    assert written(STOCK.repair(pair, deletes=True, remote_rel=rel, **EXACT)) == Counts()
    words = ["row security", "TRUNCATE", "shard_0", "shard_1"]
    assert [word in pair.local.said("WARNING") for word in words] == [rel == "shown"] * len(words)


def while_committing(shard: Side, change: str, run: Callable[[], dict[str, Any]]) -> None:
    """Commits a change that keeps all rows while a repair waits for it. Nothing may be written."""
    try:
        assert written(during(shard, change, run)) == Counts()
    except psycopg.errors.SerializationFailure:
        assert written(run()) == Counts()


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize(
    ("method", "side"),
    list(product([SKETCH, NATIVE, STOCK, CLIENT], ["as_local", "as_remote"])),
    ids={SKETCH: "sketch", NATIVE: "native", STOCK: "stock", CLIENT: "client"}.get,
)
def test_a_table_replaced_on_a_shard(
    coordinator: Coordinator, method: Method, side: str, change: str
) -> None:
    coordinator.on_shards(f"DROP EXTENSION {EXTENSION}")
    pair, options = getattr(coordinator, side), EXACT | {"key": "", "deletes": True}
    while_committing(coordinator.shards[0], CHANGES[change], lambda: method.repair(pair, **options))
    assert coordinator.side.contents() == coordinator.copy.contents()
    assert len(coordinator.copy.contents()) == ROWS


@both_protocols
def test_rows_that_collide_with_a_rewritten_shard(coordinator: Coordinator) -> None:
    coordinator.on_shards(f"DROP EXTENSION {EXTENSION}; ALTER TABLE part ADD PRIMARY KEY (id)")
    pair = coordinator.as_local
    while_committing(coordinator.shards[0], CHANGES["rewrite"], lambda: LIVE.repair(pair, **EXACT))


@only(18)
def test_a_table_replaced_on_a_shard_that_sketches(coordinator: Coordinator) -> None:
    pair = coordinator.as_remote
    while_committing(
        coordinator.shards[0], CHANGES["reload"], lambda: SKETCH.repair(pair, deletes=True, **EXACT)
    )
    assert SLOWLY not in coordinator.side.said("NOTICE")


@only(15)
def test_a_partition_reloaded_under_two_views(coordinator: Coordinator) -> None:
    coordinator.shards[0].run(f"""
        ALTER TABLE part RENAME TO leaf; CREATE TABLE tree (LIKE leaf) PARTITION BY RANGE (id);
        ALTER TABLE tree ATTACH PARTITION leaf DEFAULT;
        CREATE VIEW part AS TABLE tree; GRANT SELECT ON part TO {READER}""")
    coordinator.side.run("CREATE VIEW shown AS TABLE items")
    pair, options = coordinator.as_remote, EXACT | {"remote_rel": "shown", "deletes": True}
    while_committing(
        coordinator.shards[0], RELOAD.format("leaf"), lambda: LIVE.repair(pair, **options)
    )


@only(18)
def test_a_foreign_table_in_the_filter(coordinator: Coordinator) -> None:
    coordinator.side.run("CREATE TABLE near AS TABLE items")
    coordinator.copy.run("CREATE VIEW items_0 AS SELECT * FROM items WHERE id <= 100")
    options = EXACT | {"remote_rel": "near", "filter": "id IN (SELECT id FROM items_0)"}
    pair = coordinator.as_remote
    while_committing(
        coordinator.shards[0],
        CHANGES["reload"],
        lambda: SKETCH.repair(pair, deletes=True, **options),
    )


@pytest.mark.sql_only
def test_a_transaction_that_has_used_the_server(coordinator: Coordinator, method: Method) -> None:
    shard, side = coordinator.shards[0], coordinator.side
    shard.run(f"CREATE TABLE other (n int); GRANT ALL ON other TO {READER}")
    side.run("CREATE FOREIGN TABLE other (n int) SERVER shard_0")
    side.run("BEGIN; INSERT INTO other VALUES (1)")
    assert method.diff(coordinator.as_local, **EXACT) == []
    side.run("COMMIT; BEGIN; INSERT INTO other VALUES (2)")
    shard.run(CHANGES["reload"])
    with refused("40001", naming=["part", "shard_0"]):
        method.diff(coordinator.as_local, **EXACT)
    side.run("ROLLBACK")
    assert method.diff(coordinator.as_local, **EXACT) == []
