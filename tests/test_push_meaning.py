"""A push leaves the peer's table as a sync that was run there would."""

from contextlib import closing

import pytest
from support.checks import found, refused, written
from support.cluster import EXTENSION, WRITER, Cluster
from support.databases import Databases
from support.methods import CLIENT, NATIVE, PUSH, Method
from support.repairs import load, mend, repair, trigger
from support.sides import Pair, Side, only
from support.tables import Counts

pytestmark = [only(18), pytest.mark.repairs]

each_way = pytest.mark.parametrize("method", [NATIVE, PUSH, CLIENT], ids=["sync", "push", "client"])


@each_way
@pytest.mark.parametrize("shape", ["filter", "partitions", "view"])
def test_defaults_and_triggers_have_the_repaired_side_s_settings(
    pair: Pair, method: Method, shape: str
) -> None:
    columns = "id int PRIMARY KEY, n int"
    pair.remote.run(f"""CREATE TABLE items ({columns}); INSERT INTO items VALUES (1, 1), (2, 2);
                        SET TimeZone = 'Pacific/Kiritimati'; SET DateStyle = 'SQL, DMY';
                        SET IntervalStyle = iso_8601; CREATE SCHEMA other;
                        SET search_path = other, public, extensions""")
    settings = """concat_ws('|', current_setting('TimeZone'), current_setting('DateStyle'),
                            current_setting('IntervalStyle'), current_schemas(false))"""
    stored = "stored" if shape == "view" else "items"
    pair.local.run(f"""CREATE TABLE {stored} ({columns}, made text DEFAULT {settings}, seen text)
                       {"PARTITION BY RANGE (id)" if shape == "partitions" else ""}""")
    if shape == "partitions":
        pair.local.run("CREATE TABLE rest PARTITION OF items DEFAULT")
    if shape == "view":
        pair.local.run("CREATE VIEW items AS TABLE stored")
    pair.local.run("INSERT INTO items VALUES (1, 0), (3, 3)")
    trigger(pair.local, f"BEFORE INSERT OR UPDATE ON {stored}", f"NEW.seen := {settings}")
    options = {
        "key": "id",
        "ignore": "made, seen",
        "filter": "n < 9" if shape == "filter" else None,
    }
    assert written(repair(method, pair, **options)) == Counts(1, 1, 1)
    own = pair.local.value(f"SELECT {settings}")
    assert pair.local.rows("SELECT * FROM items ORDER BY id") == [(n, n, own, own) for n in (1, 2)]


def test_the_filter_keeps_the_caller_s_meaning(pair: Pair) -> None:
    """It is the second of January for the caller, and the first for the peer."""
    rows = """(1, {0}, '2020-01-01 23:00Z'), ({1}, 0, '2020-01-01 23:00Z'),
              (9, {0}, '2020-01-02 23:00Z')"""
    load(pair, "id int PRIMARY KEY, n int, at timestamptz", rows.format(0, 2), rows.format(1, 3))
    pair.remote.run("SET TimeZone = 'Asia/Tokyo'")
    assert written(repair(PUSH, pair, filter="at::date = '2020-01-02'")) == Counts(1, 1, 1)
    assert pair.local.rows("SELECT id, n FROM items ORDER BY id") == [(1, 1), (3, 0), (9, 0)]


@each_way
@pytest.mark.parametrize("numbered", ["repaired", "source"])
def test_an_ignored_column_is_serial_if_the_repaired_one_is(
    pair: Pair, method: Method, numbered: str
) -> None:
    for side, name in (pair.local, "repaired"), (pair.remote, "source"):
        side.run(f"CREATE TABLE items (id {'serial' if name == numbered else 'int'}, n int)")
    pair.remote.run("INSERT INTO items VALUES (70, 1)")
    repair(method, pair, ignore="id")
    assert pair.local.rows("TABLE items") == [(1 if numbered == "repaired" else 70, 1)]


@each_way
def test_a_column_that_the_repaired_side_generates_does_not_replace_its_row(
    pair: Pair, method: Method
) -> None:
    pair.local.run("""
        CREATE TABLE items (n int UNIQUE, v real[], w real GENERATED ALWAYS AS (v[1]) STORED);
        CREATE TABLE children (n int REFERENCES items (n) ON DELETE CASCADE);
        INSERT INTO items VALUES (1, '{1,2}'); INSERT INTO children VALUES (1)""")
    pair.remote.run("""CREATE TABLE items (n int, v real[], w real);
                       INSERT INTO items VALUES (1, '{1.001,2}', 1.001), (2, '{5,5}', 5)""")
    assert written(repair(method, pair, key="", vector="v", tolerance=0.01)) == Counts(missing=1)
    assert pair.local.column("TABLE children") == [1]


@each_way
def test_a_type_whose_schema_the_role_may_not_use(pair: Pair, method: Method) -> None:
    pair.run("CREATE SCHEMA closed; CREATE TYPE closed.mood AS ENUM ('sad', 'glad')")
    columns = "id int PRIMARY KEY, mood closed.mood, moods closed.mood[]"
    ours, theirs = "(1, 'sad', NULL), (3, NULL, '{}')", "(1, 'glad', '{sad}'), (2, NULL, '{glad}')"
    load(pair, columns, ours, theirs)
    pair.run(f"GRANT ALL ON items TO {WRITER}")
    assert written(repair(method, pair.acting_as(WRITER, WRITER))) == Counts(1, 1, 1)
    assert pair.local.contents() == pair.remote.contents()


@each_way
@pytest.mark.parametrize("withheld", ["source", "repaired"])
def test_an_ignored_column_is_copied_if_the_source_may_read_it(
    pair: Pair, method: Method, withheld: str
) -> None:
    load(pair, "id int PRIMARY KEY, note text DEFAULT 'own'", "", "(1, 'theirs')")
    for side, name in (pair.local, "repaired"), (pair.remote, "source"):
        readable = "id" if name == withheld else "id, note"
        side.run(f"GRANT SELECT ({readable}), INSERT, UPDATE, DELETE ON items TO {WRITER}")
    repair(method, pair.acting_as(WRITER, WRITER), ignore="note")
    assert pair.local.rows("TABLE items") == [(1, "own" if withheld == "source" else "theirs")]


@each_way
@pytest.mark.parametrize("odd", ["'Infinity'::real - 'Infinity'", "'NaN'::real", "-(0::real)"])
def test_a_keyless_row_with_an_odd_float_is_deleted(pair: Pair, method: Method, odd: str) -> None:
    load(pair, "x real, v real[]", f"({odd}, '{{1}}'), (1, ARRAY[{odd}, 1])", "(2, '{2}')")
    assert written(mend(method, pair, vector="v")) == Counts(1, 2, 0)
    assert pair.local.said("WARNING") == ""


@each_way
def test_a_narrower_array_of_strings_is_warned_of(pair: Pair, method: Method) -> None:
    pair.local.run("CREATE TABLE items (id int PRIMARY KEY, tags varchar(2)[])")
    pair.remote.run("""CREATE TABLE items (id int PRIMARY KEY, tags varchar(9)[]);
                       INSERT INTO items VALUES (1, '{"ab  "}')""")
    repair(method, pair)
    assert pair.local.column("SELECT tags FROM items") == [["ab"]]
    assert '"tags"' in pair.local.said("WARNING")


def test_text_from_sql_ascii_is_encoded_once(pair: Pair, databases: Databases) -> None:
    peer = databases.create(pair.remote.server, (), "ENCODING LATIN1 LOCALE 'C'")
    caller = databases.create(
        pair.local.server, (EXTENSION, "dblink"), "ENCODING SQL_ASCII LOCALE 'C'"
    )
    for side in peer, caller:
        side.run("SET client_encoding = UTF8; CREATE TABLE items (id int PRIMARY KEY, name text)")
    caller.run("INSERT INTO items VALUES (1, 'café')")
    caller.one("push", peer.conninfo(), "items", 0)
    assert peer.rows("TABLE items") == [(1, "café")]


def test_a_byte_past_ascii_reaches_the_oldest_server(local: Side, oldest: Side) -> None:
    rows = '(1, (-23)::"char"), (2, 92::"char")'
    load(Pair.of(oldest, local), 'id int PRIMARY KEY, c "char"', "", rows)
    local.one("push", oldest.conninfo(), "items", 0)
    assert oldest.column("SELECT c::int FROM items ORDER BY id") == [-23, 92]


def test_a_peer_with_the_first_release_is_pushed_to_in_stock_sql(
    local: Side, cluster: Cluster
) -> None:
    with closing(cluster.side(18, "remote", "0.1.0")) as old:
        load(Pair.of(old, local), "id int PRIMARY KEY, v real[]", "(1, '{0}')", "(1, '{1}')")
        local.run("SET recon.protocol = native")
        with refused("55000", naming=["0.1.0"]):
            local.one("push", old.conninfo(), "items", 0.01)
        local.run("RESET recon.protocol")
        assert found(local.one("push", old.conninfo(), "items", 0.01)) == Counts(changed=1)
        assert old.contents() == local.contents()
