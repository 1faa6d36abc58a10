"""The log never makes a repair fail, stays out of publications, and runs nobody's code."""

from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from tempfile import TemporaryDirectory

import pytest
from support.checks import refused
from support.cluster import EXTENSION, READER, WRITER, Cluster
from support.databases import Databases
from support.sides import Side, eventually, only

from harness import cache
from harness.servers import PASSWORD, Server

KEPT = 10_000
UPDATE = f"ALTER EXTENSION {EXTENSION} UPDATE"
LOG, TWIN = "recon.run_log", "recon.run_log_unlogged"
PUBLICATIONS = ["ALL TABLES", "TABLES IN SCHEMA recon", f"TABLE {LOG}"]
GENEROUS = f"""
    ALTER DEFAULT PRIVILEGES GRANT ALL ON TABLES TO {WRITER} WITH GRANT OPTION;
    ALTER DEFAULT PRIVILEGES GRANT ALL ON SCHEMAS TO {WRITER} WITH GRANT OPTION"""
TRIGGER = f"""
    CREATE TABLE recon.fired (who text);
    CREATE FUNCTION recon.note() RETURNS trigger LANGUAGE plpgsql AS
        $$ BEGIN INSERT INTO recon.fired VALUES (current_user); RETURN NEW; END $$;
    CREATE TRIGGER on_row BEFORE INSERT OR DELETE ON {LOG}
        FOR EACH ROW EXECUTE FUNCTION recon.note();
    CREATE TRIGGER on_statement AFTER INSERT OR DELETE ON {LOG} EXECUTE FUNCTION recon.note();
    CREATE CONSTRAINT TRIGGER on_commit AFTER INSERT ON {LOG} INITIALLY DEFERRED
        FOR EACH ROW EXECUTE FUNCTION recon.note();
    CREATE TRIGGER on_view INSTEAD OF DELETE ON recon.runs
        FOR EACH ROW EXECUTE FUNCTION recon.note()"""


@pytest.fixture
def blank(cluster: Cluster, databases: Databases, major: int) -> Side:
    """A database of the test's own, without the extension."""
    return databases.create(cluster.server(major, "local"), extensions=())


@pytest.fixture
def side(blank: Side) -> Side:
    install(blank)
    return blank


def install(side: Side, version: str | None = None) -> None:
    """Adds the extension, and tables `a` and `b` that every role may write."""
    side.run(f"CREATE EXTENSION {EXTENSION}" + (f" VERSION '{version}'" if version else ""))
    side.run("""
        CREATE TABLE a (id int PRIMARY KEY); CREATE TABLE b (id int PRIMARY KEY);
        CREATE TABLE source (id int PRIMARY KEY); INSERT INTO source VALUES (1), (2);
        GRANT ALL ON a, b, source TO PUBLIC""")


def repair(side: Side, rel: str = "a") -> int:
    """Copies the rows of `source`, and returns how many were missing."""
    return int(side.one("apply", side.sketch("source", tolerance=0), rel)["inserted"])


def runs(side: Side) -> list[str]:
    return side.column("SELECT rel FROM recon.runs WHERE rel !~ '^old' ORDER BY finished")


def count(side: Side, rel: str) -> int:
    return int(side.value(f"SELECT count(*) FROM {rel}"))


def fill_log(side: Side, table: str = LOG, rows: int = KEPT) -> None:
    """Adds past runs, of which `old 1` is the oldest."""
    side.run(f"""
        INSERT INTO {table} (rel, role, finished)
        SELECT 'old ' || n, current_user, '2000-01-01'::timestamptz + n * interval '1 s'
        FROM generate_series(1, {rows}) AS n ORDER BY md5(n::text)""")


def privileges(side: Side, role: str) -> set[tuple[str, str]]:
    return set(
        side.rows(
            """SELECT name, privilege_type FROM (
                   SELECT relname, relacl FROM pg_class WHERE relnamespace = 'recon'::regnamespace
                   AND relname ~ '^run' UNION ALL
                   SELECT nspname, nspacl FROM pg_namespace WHERE nspname = 'recon'
               ) AS objects (name, acl), aclexplode(acl) WHERE grantee = %s::regrole""",
            role,
        )
    )


@pytest.mark.parametrize("publication", PUBLICATIONS)
def test_a_published_log_is_left_alone(side: Side, publication: str) -> None:
    repair(side, "b")
    side.run(f"CREATE PUBLICATION everything FOR {publication}")
    writer = side.session(WRITER)
    assert (repair(writer), repair(side)) == (2, 0)
    assert (runs(writer), runs(side)) == (["public.a"], ["public.b", "public.a"])
    assert (count(side, LOG), count(side, TWIN)) == (1, 2)
    with refused("42501", ours=False):
        writer.run(f"TABLE {TWIN}")

    side.run("DROP PUBLICATION everything; CREATE PUBLICATION others FOR TABLES IN SCHEMA public")
    repair(side, "b")
    assert runs(side) == ["public.b", "public.a", "public.b"]
    assert (count(side, LOG), count(side, TWIN)) == (2, 2)


def test_a_publication_that_is_newer_than_the_snapshot(side: Side) -> None:
    side.run("BEGIN ISOLATION LEVEL REPEATABLE READ; TABLE a")
    side.session().run("CREATE PUBLICATION everything FOR ALL TABLES")
    repair(side)
    side.run("COMMIT")
    assert (count(side, LOG), count(side, TWIN)) == (0, 1)


@only(15)
def test_a_subscriber_without_the_extension_keeps_up(major: int) -> None:
    with (
        Server(major, {"wal_level": "logical"}) as first,
        Server(major) as second,
        closing(Side(first, "postgres")) as publisher,
        closing(Side(second, "postgres")) as subscriber,
    ):
        publisher.run("CREATE PUBLICATION everything FOR ALL TABLES")
        subscriber.run(f"""CREATE SUBSCRIPTION everything CONNECTION '{publisher.conninfo()}'
                           PUBLICATION everything""")
        subscriber.run("CREATE TABLE a (id int PRIMARY KEY); CREATE TABLE source (LIKE a)")
        install(publisher)
        repair(publisher)
        slot = "SELECT confirmed_flush_lsn >= %s::pg_lsn FROM pg_replication_slots"
        end = publisher.value("SELECT pg_current_wal_lsn()::text")
        eventually(lambda: publisher.value(slot, end), "the subscriber has applied the repair")
        assert runs(publisher) == ["public.a"]


def test_a_hot_standby_shows_the_runs_that_it_has(side: Side) -> None:
    repair(side, "b")
    side.run("CREATE PUBLICATION everything FOR ALL TABLES")
    repair(side)
    with side.server.standby() as server, closing(Side(server, side.dbname)) as standby:
        assert runs(standby) == ["public.b"]
        assert runs(standby.session(WRITER)) == []
        assert "public.b" in server.client("pg_dump", dbname=side.dbname)


def test_the_limit_holds_for_both_tables_together(side: Side) -> None:
    def oldest() -> tuple[str, int]:
        first = side.value("SELECT rel FROM recon.runs ORDER BY finished LIMIT 1")
        return first, count(side, "recon.runs")

    fill_log(side)
    repair(side)
    assert (oldest(), count(side, LOG)) == (("old 2", KEPT), KEPT)

    side.run("CREATE PUBLICATION everything FOR ALL TABLES")
    before = side.contents(LOG)
    repair(side)
    assert (oldest(), side.contents(LOG)) == (("old 3", KEPT), before)

    side.run("DROP PUBLICATION everything")
    repair(side)
    assert (oldest(), count(side, LOG), count(side, TWIN)) == (("old 4", KEPT), KEPT - 1, 1)

    side.run(f"TRUNCATE {LOG}, {TWIN}; CREATE PUBLICATION everything FOR ALL TABLES")
    fill_log(side, TWIN, KEPT + 5)
    repair(side)
    assert (oldest(), count(side, TWIN)) == (("old 7", KEPT), KEPT)


@pytest.mark.parametrize("state", ["empty", "full", "published"])
@pytest.mark.parametrize("isolation", ["SERIALIZABLE", "REPEATABLE READ"])
def test_repairs_of_unrelated_tables_do_not_conflict(
    side: Side, isolation: str, state: str
) -> None:
    if state != "empty":
        fill_log(side, LOG if state == "full" else TWIN)
    if state == "published":
        side.run("CREATE PUBLICATION everything FOR ALL TABLES")
    first, second = side.session(), side.session()
    for session in first, second:
        session.run(f"SET lock_timeout = '5s'; BEGIN ISOLATION LEVEL {isolation}; TABLE source")
    assert (repair(first, "a"), repair(second, "b"), repair(first, "a")) == (2, 2, 0)
    assert not side.rows("""SELECT FROM pg_locks JOIN pg_class ON oid = relation
                            WHERE mode = 'SIReadLock' AND relnamespace = 'recon'::regnamespace""")
    first.run("COMMIT")
    repair(second, "b")
    second.run("COMMIT")
    assert runs(side) == ["public.a", "public.b"] * 2
    assert count(side, LOG) + count(side, TWIN) == (4 if state == "empty" else KEPT)


@pytest.mark.parametrize("version", [None, "0.1.0"], ids=["fresh", "updated"])
def test_default_privileges_leave_only_reading(blank: Side, version: str | None) -> None:
    blank.run(GENEROUS)
    blank.run("ALTER DEFAULT PRIVILEGES REVOKE EXECUTE ON FUNCTIONS FROM PUBLIC")
    install(blank, version)
    writer = blank.session(WRITER)
    if version:
        writer.run(f"GRANT ALL ON {LOG} TO {READER}; GRANT UPDATE (rel) ON recon.runs TO {READER}")
        blank.run(UPDATE)
    assert WRITER in blank.said("WARNING")
    tables = {("run_log", "SELECT"), ("run_log_unlogged", "SELECT")}
    assert privileges(blank, WRITER) == {*tables, ("runs", "SELECT"), ("recon", "USAGE")}
    assert privileges(blank, READER) == (tables if version else set())
    assert runs(blank.session(READER)) == []
    assert TWIN in blank.server.client("pg_dump", dbname=blank.dbname, user=WRITER)


def test_the_update_takes_a_column_s_privileges_too(blank: Side) -> None:
    install(blank, "0.1.0")
    blank.run(f"GRANT UPDATE (peer), SELECT (peer) ON {LOG} TO {WRITER}; {UPDATE}")
    assert f"UPDATE on table {LOG} from {WRITER}" in blank.said("WARNING")
    with refused("42501", ours=False):
        blank.session(WRITER).run(f"UPDATE {LOG} SET peer = 'forged'")


def test_a_dump_after_the_update_has_the_administrator_s_privileges(
    blank: Side, databases: Databases
) -> None:
    install(blank, "0.1.0")
    blank.run(f"""REVOKE USAGE ON SCHEMA recon FROM PUBLIC; REVOKE SELECT ON recon.runs FROM PUBLIC;
                  GRANT ALL ON SCHEMA recon TO {WRITER}; GRANT ALL ON recon.runs, {LOG} TO {WRITER};
                  GRANT SELECT ON {LOG} TO {READER}; {UPDATE}""")
    restored = databases.create(blank.server, extensions=())
    blank.server.psql(blank.server.client("pg_dump", dbname=blank.dbname), dbname=restored.dbname)
    for role in WRITER, READER:
        assert privileges(restored, role) == privileges(blank, role) != set()
    assert not restored.value("SELECT has_schema_privilege('public', 'recon', 'USAGE')")
    assert not restored.value("SELECT has_table_privilege('public', 'recon.runs', 'SELECT')")


def test_runs_can_be_deleted_through_the_view(side: Side) -> None:
    fill_log(side, LOG, 5)
    fill_log(side, TWIN, 2)
    repair(side.session(WRITER))
    deleted = side.column("""WITH gone AS (DELETE FROM recon.runs WHERE rel <> 'old 5' RETURNING *)
                             SELECT rel FROM gone""")
    assert sorted(deleted) == ["old 1", "old 1", "old 2", "old 2", "old 3", "old 4"]
    assert side.column("UPDATE recon.runs SET peer = rel RETURNING peer") == ["old 5"]
    assert side.column(f"SELECT rel FROM {LOG} WHERE peer = rel") == ["old 5"]
    assert sorted(side.column(f"SELECT rel FROM {LOG}")) == ["old 5", "public.a"]
    assert count(side, TWIN) == 0
    with refused("42501", ours=False):
        side.session(WRITER).run("DELETE FROM recon.runs")


def test_planted_code_never_runs_and_the_update_removes_it(blank: Side) -> None:
    blank.run(GENEROUS)
    install(blank, "0.1.0")
    fill_log(blank)
    writer = blank.session(WRITER)
    writer.run(TRIGGER)
    assert (repair(writer), repair(blank, "b")) == (2, 2)
    assert (count(blank, "recon.fired"), count(blank, LOG)) == (0, KEPT)
    assert (runs(writer), blank.value("SHOW session_replication_role")) == (["public.a"], "origin")

    writer.run("""CREATE FUNCTION recon._scan(bytea, int) RETURNS bytea RETURN NULL::bytea;
                  CREATE FUNCTION recon.diff(int) RETURNS int RETURN 1""")
    blank.run(UPDATE)
    for name in "on_row", "on_statement", "on_commit", "on_view", "recon._scan(", "recon.diff(":
        assert name in blank.said("WARNING")
    assert blank.column("SELECT tgname FROM pg_trigger") == ["change_run"]
    assert blank.value("SELECT to_regprocedure('recon._scan(bytea, int)')") is None
    with refused("42501", ours=False):
        writer.run(f"CREATE TRIGGER again AFTER INSERT ON {LOG} EXECUTE FUNCTION recon.note()")


def test_before_the_update_a_published_repair_is_not_logged(blank: Side) -> None:
    install(blank, "0.1.0")
    blank.run(f"CREATE PUBLICATION everything FOR ALL TABLES; CREATE TABLE {TWIN} (LIKE {LOG})")
    assert repair(blank) == 2
    assert UPDATE in blank.said("WARNING")
    assert (count(blank, LOG), count(blank, TWIN)) == (0, 0)
    blank.run(f"DROP TABLE {TWIN}; {UPDATE}")
    assert (repair(blank, "b"), runs(blank)) == (2, ["public.b"])


@pytest.fixture
def inherited(major: int) -> Iterator[Side]:
    """A database that release 0.1.0 made and used, now under this library. `WRITER` owns it."""
    with TemporaryDirectory() as directory:
        with Server(major, None, Path(directory), cache.bindir(major, "0.1.0")) as server:
            server.psql(f"""CREATE ROLE {WRITER} LOGIN PASSWORD '{PASSWORD}';
                            CREATE ROLE {READER} LOGIN PASSWORD '{PASSWORD}';
                            CREATE DATABASE old OWNER {WRITER}""")
            with closing(Side(server, "old")) as side:
                side.run(f"CREATE EXTENSION {EXTENSION}; GRANT SELECT ON {LOG} TO {READER}")
                owner = side.session(WRITER)
                owner.run(f"""
                    CREATE TABLE source AS SELECT id, ARRAY[id, -id]::real[] AS v
                        FROM generate_series(1, 5) AS id;
                    ALTER TABLE source ADD PRIMARY KEY (id);
                    CREATE TABLE a (LIKE source INCLUDING ALL);
                    CREATE TABLE b (LIKE source INCLUDING ALL);
                    CREATE TABLE inbox AS SELECT recon.sketch_table('source', 0.01) AS sketch;
                    CREATE VIEW mine AS SELECT * FROM recon.runs;
                    CREATE VIEW lacking AS SELECT key FROM inbox, recon.decode(sketch, 'b');
                    GRANT SELECT ON ALL TABLES IN SCHEMA public TO {READER}""")
                repair(owner)
        with Server(major, None, Path(directory)) as server, closing(Side(server, "old")) as side:
            yield side
            assert server.crashes() == []


def test_a_database_of_the_last_release_comes_through(inherited: Side) -> None:
    server, owner = inherited.server, inherited.session(WRITER)

    def check(side: Side, inserted: list[int]) -> None:
        assert side.column("SELECT inserted FROM mine ORDER BY finished") == inserted
        assert sorted(key["id"] for key in side.column("TABLE lacking")) == [1, 2, 3, 4, 5]

    repair(owner)
    check(owner, [5, 0])
    before = owner.contents("mine")
    inherited.run(UPDATE)
    assert (owner.contents("mine"), inherited.notices) == (before, [])
    inherited.run("CREATE PUBLICATION everything FOR ALL TABLES; DELETE FROM a WHERE id = 1")
    repair(owner)
    check(owner, [5, 0, 1])

    # An owner who is no superuser restores into a database where the extension was put for them.
    options = "--no-comments", "--no-publications", "--no-privileges"
    for role in WRITER, READER:
        dump = server.client("pg_dump", *options, dbname="old", user=role)
        server.psql(f"CREATE DATABASE by_{role} OWNER {WRITER}")
        server.psql(f"CREATE EXTENSION {EXTENSION}", dbname=f"by_{role}")
        server.psql(dump, dbname=f"by_{role}", user=WRITER)
        with closing(Side(server, f"by_{role}", WRITER)) as restored:
            assert restored.contents("mine") == owner.contents("mine")
            repair(restored)
            check(restored, [5, 0, 1, 0])
