"""Who may track, as whom that runs, and that tracking tells no role more than its table would."""

import pytest
from support.checks import refused
from support.cluster import READER, WRITER
from support.methods import NATIVE
from support.sides import Pair
from support.tables import ROWS
from support.tracking import COLUMNS, Tracked, compare, listed, load, refresh, rows, track


def as_reader(tracked: Tracked) -> Pair:
    """The two sides, with the one that is under test used by a role of no privilege."""
    pair = tracked.pair
    if tracked.name == "remote":
        return Pair(pair.local, pair.remote.session(READER), pair.remote.conninfo(READER))
    pair.local.add_server("peer", pair.remote, "dblink_fdw", WRITER)
    pair.local.run(f"GRANT USAGE ON FOREIGN SERVER peer TO {READER}")
    pair.remote.run(f"GRANT SELECT ON items TO {WRITER}")
    return Pair(pair.local.session(READER), pair.remote, "peer")


@pytest.mark.parametrize("call", ["track('items', 0.1)", "refresh('items')", "untrack('items')"])
def test_only_the_owner_may(pair: Pair, call: str) -> None:
    Tracked(pair, "local").begin()
    pair.local.run(f"GRANT ALL ON items TO {WRITER}")
    writer = pair.local.session(WRITER)
    with refused("42501", naming=["owner", "items"]):
        writer.run(f"SELECT recon.{call}")
    pair.local.run(f"ALTER TABLE items OWNER TO {WRITER}")
    writer.run(f"SELECT recon.{call}")


def test_refresh_of_all_takes_the_tables_of_the_role(pair: Pair) -> None:
    Tracked(pair, "local").begin()
    pair.local.run(f"CREATE TABLE mine ({COLUMNS}); ALTER TABLE mine OWNER TO {WRITER}")
    writer = pair.local.session(WRITER)
    track(writer, "mine")
    pair.local.run(f"INSERT INTO mine {rows(1, 5)}; DELETE FROM items WHERE id <= 2")
    assert writer.column("SELECT rel::text FROM recon.tracked") == ["mine"]
    assert (refresh(writer, None), refresh(pair.local, None)) == (5, 2)
    writer.run("DROP TABLE mine")
    assert pair.local.value("SELECT count(DISTINCT rel) FROM recon.tracking") == 1


def test_it_runs_as_the_owner(pair: Pair) -> None:
    load(pair)
    pair.local.run(f"""
        ALTER TABLE items OWNER TO {WRITER};
        CREATE FUNCTION spy(int8) RETURNS bool IMMUTABLE LANGUAGE plpgsql AS
            $$ BEGIN RAISE NOTICE 'run by %', current_user; RETURN true; END $$""")
    track(pair.local, filter="spy(id) AND spy(0)")
    pair.local.run("DELETE FROM items WHERE id = 1; UPDATE items SET title = 'new' WHERE id = 2")
    refresh(pair.local, None)
    said = {notice.text.splitlines()[0] for notice in pair.local.notices}
    assert said == {f"run by {WRITER}"}


def test_a_role_with_only_insert(tracked: Tracked) -> None:
    tracked.begin()
    tracked.side.run(f"GRANT INSERT ON items TO {WRITER}; REVOKE USAGE ON SCHEMA recon FROM PUBLIC")
    try:
        tracked.side.session(WRITER).run(f"INSERT INTO items {rows(401, 999)}")
        tracked.side.run(f"CREATE TABLE mine ({COLUMNS})")
        track(tracked.side, "mine")
        tracked.side.run(f"ALTER TABLE mine OWNER TO {WRITER}")
        tracked.side.session(WRITER).run("DROP TABLE mine")
    finally:
        tracked.side.run("GRANT USAGE ON SCHEMA recon TO PUBLIC")
    tracked.keeps_up(599)


def test_a_reader_uses_it(tracked: Tracked) -> None:
    tracked.begin()
    tracked.side.run(f"GRANT SELECT ON items TO {READER}; DELETE FROM items WHERE id = 1")
    assert compare(as_reader(tracked)) == (1, "both")
    with refused("42501"):
        tracked.side.session(READER).run("TABLE recon.tracking")


def test_a_role_that_may_not_read_learns_nothing(tracked: Tracked) -> None:
    tracked.begin()
    with refused("42501"):
        NATIVE.diff(as_reader(tracked))
    assert tracked.side.session(READER).rows("TABLE recon.tracked") == []


def test_a_role_under_row_security_scans(tracked: Tracked) -> None:
    tracked.begin()
    tracked.side.run(f"""GRANT SELECT ON items TO {READER};
                         CREATE POLICY most ON items USING (id > 3);
                         ALTER TABLE items ENABLE ROW LEVEL SECURITY""")
    assert compare(as_reader(tracked)) == (3, "local" if tracked.name == "remote" else "remote")
    assert tracked.side.session(READER).rows("TABLE recon.tracked") == []
    tracked.keeps_up(0)


def test_an_owner_under_forced_row_security_tracks_every_row(pair: Pair) -> None:
    load(pair)
    pair.local.run(f"""ALTER TABLE items OWNER TO {WRITER}, ENABLE ROW LEVEL SECURITY,
                           FORCE ROW LEVEL SECURITY; CREATE POLICY most ON items USING (id > 3)""")
    owner = pair.local.session(WRITER)
    track(owner)
    assert (listed(owner)["rows"], listed(pair.local)["rows"]) == (None, ROWS)
    assert compare(pair) == (0, "local")


def test_a_role_without_every_column_scans(tracked: Tracked) -> None:
    tracked.begin(f"CREATE TABLE items ({COLUMNS}, secret text)", ignore="secret LOCAL")
    tracked.side.run(f"""GRANT SELECT (id, title, embedding) ON items TO {READER};
                         DELETE FROM items WHERE id = 1""")
    pair = as_reader(tracked)
    assert len(NATIVE.diff(pair, ignore="secret LOCAL")) == 1
    assert pair.local.one("last_run")["details"]["tracked"] not in ("both", tracked.name)


def test_sync_by_another_role_leaves_the_refresh_to_the_owner(pair: Pair) -> None:
    tracked = Tracked(pair, "local")
    tracked.begin()
    pair.local.run(f"GRANT ALL ON items TO {READER}")
    pair.remote.run("UPDATE items SET title = 'new' WHERE id = 1")
    other = as_reader(tracked)
    assert (NATIVE.repair(other)["updated"], listed(pair.local)["pending"]) == (1, 1)
    assert other.local.said("WARNING") == ""
