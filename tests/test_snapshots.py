"""A change that commits while a run waits for its lock must not make the table look empty."""

from contextlib import closing
from typing import NamedTuple

import pytest
from support.checks import found, refused, written
from support.cluster import READER, Cluster
from support.methods import LIVE, SKETCH, Method
from support.sides import Pair, Side, both_protocols, during, only
from support.tables import Counts

ROWS = "SELECT id, id AS n, ARRAY[id, -id]::real[] AS embedding FROM generate_series(1, 100) id"
COLUMNS = "id int NOT NULL, n int, embedding real[]"
PLAIN = f"CREATE TABLE items ({COLUMNS}); INSERT INTO items {ROWS}"
PARTITIONED = f"""
    CREATE TABLE items ({COLUMNS}) PARTITION BY RANGE (id);
    CREATE TABLE low PARTITION OF items FOR VALUES FROM (0) TO (26);
    CREATE TABLE high PARTITION OF items FOR VALUES FROM (26) TO (200);
    CREATE TABLE spare ({COLUMNS});
    INSERT INTO items {ROWS}"""
VIEW = f"""CREATE TABLE base ({COLUMNS}); CREATE TABLE spare ({COLUMNS}); INSERT INTO base {ROWS};
           CREATE VIEW items AS TABLE base"""
RELOAD = f"TRUNCATE base; INSERT INTO base {ROWS}"


class Case(NamedTuple):
    """A change that leaves the table with the rows that it had."""

    setup: str
    change: str
    filter: str | None = None


CASES = {
    "rewrite": Case(PLAIN, "ALTER TABLE items ALTER n TYPE bigint"),
    "reload": Case(PLAIN, f"TRUNCATE items; INSERT INTO items {ROWS}"),
    "reload a partition": Case(PARTITIONED, f"TRUNCATE low; INSERT INTO low {ROWS} LIMIT 25"),
    "swap a partition": Case(
        PARTITIONED,
        """INSERT INTO spare TABLE low; ALTER TABLE items DETACH PARTITION low;
           ALTER TABLE items ATTACH PARTITION spare FOR VALUES FROM (0) TO (26)""",
    ),
    "split the default partition": Case(
        f"""CREATE TABLE items ({COLUMNS}) PARTITION BY RANGE (id);
            CREATE TABLE rest PARTITION OF items DEFAULT; INSERT INTO items {ROWS}""",
        f"""DELETE FROM rest; CREATE TABLE low PARTITION OF items FOR VALUES FROM (0) TO (200);
            INSERT INTO items {ROWS}""",
        "id BETWEEN 1 AND 100",
    ),
    "swap a child": Case(
        f"""CREATE TABLE items ({COLUMNS}); CREATE TABLE child () INHERITS (items);
            CREATE TABLE spare ({COLUMNS}); INSERT INTO child {ROWS}""",
        "INSERT INTO spare TABLE child; DROP TABLE child; ALTER TABLE spare INHERIT items",
    ),
    "reload under a view": Case(VIEW, RELOAD),
    "redefine a view": Case(
        VIEW, "INSERT INTO spare TABLE base; CREATE OR REPLACE VIEW items AS TABLE spare"
    ),
    "reload under a filter": Case(
        f"{PLAIN}; CREATE TABLE base AS {ROWS}", RELOAD, "id IN (SELECT id FROM base)"
    ),
}
SWAPS = {
    "rename": "ALTER TABLE items RENAME TO old; ALTER TABLE spare RENAME TO items",
    "drop": "DROP TABLE items; ALTER TABLE spare RENAME TO items",
}


@pytest.mark.parametrize("changed", ["local", "remote"])
@pytest.mark.parametrize("name", CASES)
def test_equal_tables_stay_equal(pair: Pair, method: Method, name: str, changed: str) -> None:
    case = CASES[name]
    pair.run(case.setup)
    before = pair.local.contents()
    options = {"key": "id", "deletes": True} | ({"filter": case.filter} if case.filter else {})
    report = during(getattr(pair, changed), case.change, lambda: method.repair(pair, **options))
    assert (found(report), report["local_rows"], report["remote_rows"]) == (Counts(), 100, 100)
    assert pair.local.contents() == before


def test_a_local_rewrite_does_not_double_a_keyless_table(pair: Pair, method: Method) -> None:
    pair.run(PLAIN)
    during(pair.local, CASES["rewrite"].change, lambda: method.repair(pair))
    assert pair.local.contents() == pair.remote.contents()


@pytest.mark.parametrize("swap", SWAPS)
@both_protocols
def test_a_table_that_is_swapped_in_on_the_peer(pair: Pair, swap: str) -> None:
    pair.run(f"{PLAIN}; CREATE TABLE spare ({COLUMNS})")
    change = f"INSERT INTO spare TABLE items; {SWAPS[swap]}"
    report = during(pair.remote, change, lambda: LIVE.repair(pair, deletes=True))
    assert (found(report), report["remote_rows"]) == (Counts(), 100)


@both_protocols
def test_a_materialized_view_and_column_privileges(pair: Pair) -> None:
    pair.local.run(f"{PLAIN}; GRANT ALL ON items TO {READER}")
    pair.remote.run(f"""CREATE MATERIALIZED VIEW items AS {ROWS};
                        GRANT SELECT (id, n, embedding) ON items TO {READER}""")
    user = pair.acting_as("postgres", READER)
    refresh = "REFRESH MATERIALIZED VIEW items"
    assert during(pair.remote, refresh, lambda: LIVE.diff(user, key="id")) == []


@both_protocols
def test_a_table_that_only_a_function_reads(pair: Pair) -> None:
    pair.local.run(PLAIN)
    pair.remote.run(f"""
        CREATE TABLE base AS {ROWS};
        CREATE FUNCTION all_rows() RETURNS SETOF base STABLE LANGUAGE plpgsql
            AS 'BEGIN RETURN QUERY TABLE base; END';
        CREATE VIEW items AS SELECT * FROM all_rows()""")
    with refused("40001", naming=["public.base"]):
        during(pair.remote, RELOAD, lambda: LIVE.repair(pair, key="id", deletes=True))
    assert len(pair.local.contents()) == 100


@pytest.mark.parametrize("name", CASES)
@pytest.mark.sql_only
def test_a_callers_old_snapshot_is_refused(pair: Pair, method: Method, name: str) -> None:
    case = CASES[name]
    pair.run(case.setup)
    other = pair.local.session()
    pair.local.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1")
    other.run(case.change)
    with refused("40001", naming=["snapshot", "new transaction"]):
        method.repair(pair, key="id", **({"filter": case.filter} if case.filter else {}))


@pytest.mark.sql_only
def test_changes_that_do_no_harm_are_let_through(pair: Pair, method: Method) -> None:
    pair.run(PARTITIONED)
    other = pair.local.session()
    pair.local.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1")
    other.run("""CREATE TABLE later PARTITION OF items FOR VALUES FROM (200) TO (300);
                 INSERT INTO items VALUES (200); CREATE INDEX ON items (n); ANALYZE items;
                 GRANT SELECT ON items TO PUBLIC; TRUNCATE spare""")
    assert method.diff(pair, key="id") == []
    pair.local.run("TRUNCATE low")
    assert written(method.repair(pair, key="id")) == Counts(missing=25)


@only(18)
@both_protocols
def test_measure_and_emd_wait_too(pair: Pair) -> None:
    pair.run(f"{PLAIN}; CREATE TABLE copy AS TABLE items")
    reload = CASES["reload"].change
    measured = during(pair.remote, reload, lambda: pair.local.one("measure", pair.peer, "items"))
    assert measured["details"]["remote_rows"] == 100
    assert during(pair.local, reload, lambda: pair.local.one("emd", "items", "copy")) == {"emd": 0}


@pytest.mark.parametrize("name", ["rewrite", "reload a partition", "reload under a view"])
def test_across_versions(pair: Pair, cluster: Cluster, major: int, name: str) -> None:
    """An old peer has its snapshot checked for it, and an old caller is not lied to."""
    case = CASES[name]
    with closing(cluster.side(major, "local", release="0.1.0")) as old:
        for side in pair.local, pair.remote, old:
            side.run(case.setup)
        pair.local.run("SET recon.protocol = native")
        for sides in Pair.of(pair.local, old), Pair.of(old, pair.remote):
            with refused("40001"):
                during(
                    sides.remote,
                    case.change,
                    lambda s=sides: LIVE.repair(s, key="id", deletes=True),
                )
            assert len(sides.local.contents()) == 100
            assert SKETCH.diff(sides, key="id") == LIVE.diff(sides, key="id") == []


@pytest.mark.parametrize("name", ["rewrite", "reload a partition", "reload under a view"])
def test_in_stock_sql_an_old_peer_is_waited_for(
    local: Side, cluster: Cluster, major: int, name: str
) -> None:
    with closing(cluster.side(major, "remote", release="0.1.0")) as old:
        pair = Pair.of(local, old)
        pair.run(CASES[name].setup)
        report = during(old, CASES[name].change, lambda: LIVE.repair(pair, key="id", deletes=True))
    assert (report["details"]["protocol"], report["remote_rows"]) == ("stock", 100)
    assert (report["deleted"], len(local.contents())) == (0, 100)


def test_a_role_that_may_not_read_pg_locks(pair: Pair) -> None:
    pair.local.run(f"CREATE TABLE items (id int PRIMARY KEY); GRANT SELECT ON items TO {READER}")
    caller = pair.local.session(READER)
    caller.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1")
    pair.local.run("INSERT INTO items VALUES (1); REVOKE SELECT ON pg_locks FROM PUBLIC")
    try:
        assert caller.one("describe", caller.sketch(tolerance=0))["rows"] == 0
    finally:
        pair.local.run("GRANT SELECT ON pg_locks TO PUBLIC")
