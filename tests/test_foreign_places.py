"""Repairs through postgres_fdw of a remote table in which several rows have one ctid."""

import pytest
from support.checks import written
from support.cluster import READER, WRITER
from support.methods import LIVE, SKETCH, Method
from support.repairs import harmless, load, mend, repair, trigger
from support.sides import Pair, only
from support.tables import Counts

pytestmark = pytest.mark.repairs

COLUMNS = "id int, title text"
OURS = "(1, 'one'), (2, 'two'), (11, 'eleven'), (12, 'twelve')"
THEIRS = "(1, 'it''s \\ new'), (3, 'three'), (11, 'eleven'), (12, 'twelve')"
STORES = {
    "plain": "CREATE TABLE store ({0})",
    "partitioned": """
        CREATE TABLE store ({0}) PARTITION BY RANGE (id);
        CREATE TABLE low PARTITION OF store FOR VALUES FROM (0) TO (10);
        CREATE TABLE high PARTITION OF store DEFAULT""",
    "inherited": """
        CREATE TABLE store ({0}); CREATE TABLE high () INHERITS (store);
        CREATE RULE route AS ON INSERT TO store WHERE NEW.id > 10
            DO INSTEAD INSERT INTO high VALUES (NEW.*)""",
    "view": "CREATE TABLE under ({0}); CREATE VIEW store AS TABLE under",
}
FAR = "SERVER itself OPTIONS (table_name 'store')"
FRONTS = {
    "table": f"CREATE FOREIGN TABLE items ({{0}}) {FAR}",
    "partition": f"""
        CREATE TABLE items ({{0}}) PARTITION BY RANGE (id);
        CREATE TABLE near PARTITION OF items FOR VALUES FROM (100) TO (200);
        CREATE FOREIGN TABLE far PARTITION OF items DEFAULT {FAR}""",
    "view": f"CREATE FOREIGN TABLE far ({{0}}) {FAR}; CREATE VIEW items AS TABLE far",
}


def arrange(
    pair: Pair,
    store: str = "partitioned",
    front: str = "table",
    ours: str = OURS,
    theirs: str = THEIRS,
    columns: str = COLUMNS,
) -> None:
    """The local `items` leads, by way of postgres_fdw, to `store` in the same database."""
    load(pair, columns, "", theirs)
    pair.local.run("DROP TABLE items; CREATE EXTENSION postgres_fdw")
    pair.local.add_server("itself", pair.local, "postgres_fdw", "postgres")
    pair.local.run(f"{STORES[store]}; {FRONTS[front]}".format(columns))
    pair.local.run(f"INSERT INTO store VALUES {ours}")


@pytest.mark.parametrize("front", FRONTS)
@pytest.mark.parametrize("store", STORES)
def test_only_the_rows_that_differ_are_written(
    pair: Pair, method: Method, store: str, front: str
) -> None:
    arrange(pair, store, front)
    assert written(mend(method, pair, key="id")) == Counts(1, 1, 1)


@pytest.mark.parametrize("front", ["table", "partition"])
@pytest.mark.parametrize("store", ["plain", "partitioned", "inherited"])
def test_keyless_rows(pair: Pair, method: Method, store: str, front: str) -> None:
    arrange(pair, store, front)
    if method is not SKETCH and store != "plain":
        with harmless(pair.local, "0A000", ["ctid", "sketch"]):
            repair(method, pair, key="")
    else:
        assert written(mend(method, pair, key="")) == Counts(2, 2)


@pytest.mark.parametrize("front", ["table", "partition"])
def test_keyless_rows_of_a_remote_view(pair: Pair, method: Method, front: str) -> None:
    arrange(pair, "view", front)
    with harmless(pair.local, "0A000", ["remote view", "key"]):
        repair(method, pair, key="")
    assert written(repair(method, pair, key="", deletes=False)) == Counts(2)


def test_keyless_copies_at_one_place(pair: Pair) -> None:
    arrange(pair, "inherited", ours="(1, 'one')", theirs="(1, 'one')")
    pair.local.run("INSERT INTO high VALUES (1, 'one')")
    with harmless(pair.local, "0A000", ["ctid"]):
        repair(SKETCH, pair, key="")


@pytest.mark.parametrize("store", ["plain", "partitioned"])
def test_a_row_is_not_left_in_the_wrong_partition(pair: Pair, method: Method, store: str) -> None:
    arrange(pair, store, "partition", theirs=OURS.replace("(2,", "(4,"))
    mend(method, pair, key="title")
    pair.remote.run("UPDATE items SET id = 101 WHERE id = 1")
    with harmless(pair.local, "0A000", ["partition key"]):
        repair(method, pair, key="title")
    mend(method, pair, key="title, id")
    assert pair.local.column("SELECT title FROM items WHERE id = 101") == ["one"]


def test_a_row_that_is_updated_into_the_place_of_another(pair: Pair, method: Method) -> None:
    """11 moves from the first place to the second, which is that of 2."""
    ours, theirs = "(1, 'a', 0), (2, 'b', 0), (11, 'c', 0)", "(2, 'b', 1), (11, 'new', 0)"
    arrange(pair, ours=ours, theirs=theirs, columns="id int, a text, b int")
    pair.local.run("DELETE FROM store WHERE id = 1")
    assert written(mend(method, pair, key="id")) == Counts(changed=2)


def test_local_and_foreign_partitions_together(pair: Pair, method: Method) -> None:
    arrange(pair, front="partition", theirs=f"{THEIRS}, (101, 'new')")
    pair.local.run("INSERT INTO items VALUES (101, 'old'), (102, 'extra')")
    assert written(mend(method, pair, key="id")) == Counts(1, 2, 2)


@pytest.mark.parametrize("predicate", ["id <> 12", "title <> to_char(1, '9') AND id <> 12"])
def test_a_filter(pair: Pair, method: Method, predicate: str) -> None:
    arrange(pair)
    mend(method, pair, key="id", filter=predicate)


def test_values_arrive_exactly_under_any_settings(pair: Pair, method: Method) -> None:
    columns = "id int, x float8, at timestamptz, span interval, tags text[]"
    ours = "(1, 0, NULL, NULL, NULL), (11, 0, NULL, NULL, NULL)"
    theirs = "(1, pi() / 7, '2024-02-03 04:05Z', '-1 day +2 hours', '{a,NULL}')"
    arrange(pair, ours=ours, theirs=theirs, columns=columns)
    pair.local.run("""SET extra_float_digits = -5; SET DateStyle = 'SQL, DMY';
                      SET IntervalStyle = sql_standard; SET TimeZone = 'Asia/Kolkata'""")
    repair(method, pair, key="id")
    assert pair.local.session().contents("store") == pair.remote.contents()


@pytest.mark.parametrize("store", ["plain", "partitioned"])
def test_a_command_that_cannot_be_sent_whole(pair: Pair, method: Method, store: str) -> None:
    arrange(pair, store)
    trigger(pair.local, "BEFORE UPDATE ON items", "NULL")
    if store == "plain":
        mend(method, pair, key="id")
        return
    with harmless(pair.local, "0A000", ["ctid"]):
        repair(method, pair, key="id")


@only(18)
def test_a_type_that_the_server_does_not_declare(pair: Pair, method: Method) -> None:
    columns = "id int, embedding extensions.vector"
    arrange(pair, ours="(1, '[1]'), (11, '[2]')", theirs="(1, '[3]'), (11, '[2]')", columns=columns)
    with harmless(pair.local, "0A000", ["extensions"]):
        repair(method, pair, key="id")
    pair.local.run("ALTER SERVER itself OPTIONS (extensions 'vector')")
    mend(method, pair, key="id")


@only(18)
def test_a_key_that_cannot_be_sent(pair: Pair, method: Method) -> None:
    pair.run("CREATE EXTENSION citext")
    ours = "(1, 'a', 0), (2, 'b', 0), (11, 'c', 0), (12, 'd', 0)"
    theirs = "(1, 'a', 1), (11, 'c', 0), (12, 'd', 0)"
    arrange(pair, ours=ours, theirs=theirs, columns="id int, name citext, n int")
    assert written(mend(method, pair, key="name")) == Counts(0, 1, 1)


def test_rows_that_row_security_hides(pair: Pair, method: Method) -> None:
    arrange(pair, front="partition")
    pair.run(f"GRANT ALL ON items TO {WRITER}, {READER}")
    pair.local.run("""
        ALTER USER MAPPING FOR PUBLIC SERVER itself OPTIONS (ADD password_required 'false');
        ALTER TABLE items ENABLE ROW LEVEL SECURITY;
        CREATE POLICY low ON items USING (id < 10)""")
    with harmless(pair.local, "0A000", ["row security"]):
        repair(method, pair.acting_as(WRITER, READER), key="id", filter="id < 10")


def test_a_remote_trigger_gets_a_warning(pair: Pair, method: Method) -> None:
    arrange(pair, "plain", theirs="(1, 'a'), (2, 'b')")
    trigger(pair.local, "BEFORE UPDATE ON store", "NEW.title = upper(NEW.title)")
    assert written(repair(method, pair, key="id")) == Counts(0, 2, 2)
    assert pair.local.contents() == ["(1,A)", "(2,B)"]
    assert "differ" in pair.local.said("WARNING")


@pytest.mark.parametrize("front", FRONTS)
@pytest.mark.parametrize("action", ["CASCADE", "SET NULL", "NO ACTION"])
def test_a_row_leaves_its_parent_before_the_shard_deletes_that(
    pair: Pair, method: Method, action: str, front: str
) -> None:
    ours, theirs = "(1, NULL), (2, 1), (3, 2)", "(2, 4), (3, 2), (4, NULL)"
    arrange(pair, "plain", front, ours, theirs, "id int, parent int")
    pair.local.run(f"""
        ALTER TABLE store ADD PRIMARY KEY (id);
        ALTER TABLE store ADD FOREIGN KEY (parent) REFERENCES store ON DELETE {action}""")
    assert written(mend(method, pair, key="id")) == Counts(1, 1, 1)


@pytest.mark.parametrize("front", FRONTS)
def test_a_value_with_children_passes_to_another_row(
    pair: Pair, method: Method, front: str
) -> None:
    arrange(pair, "plain", front, "(1, 5)", "(2, 5)", "id int, code int")
    pair.local.run("""
        ALTER TABLE store ADD PRIMARY KEY (id), ADD UNIQUE (code);
        CREATE TABLE children (code int CONSTRAINT refers REFERENCES store (code));
        INSERT INTO children VALUES (5)""")
    with harmless(pair.local, "23503", ["postgres_fdw", "INITIALLY DEFERRED"]):
        repair(method, pair, key="id")
    pair.local.run("ALTER TABLE children ALTER CONSTRAINT refers INITIALLY DEFERRED")
    assert mend(method, pair, key="id")["inserted"] == 1


@only(15)
def test_a_type_that_casts_to_text_by_itself(pair: Pair, method: Method) -> None:
    ours, theirs = "(1, 'POINT(1 1)'), (11, 'POINT(2 2)')", "(1, 'POINT(3 3)'), (11, 'POINT(2 2)')"
    arrange(pair, ours=ours, theirs=theirs, columns="id int, place geometry")
    pair.local.run("ALTER SERVER itself OPTIONS (ADD extensions 'postgis')")
    assert mend(method, pair, key="id")["updated"] == 1


@pytest.mark.parametrize("front", FRONTS)
@pytest.mark.parametrize("store", ["plain", "view"])
@pytest.mark.parametrize(("indexed", "inserts"), [(True, 0), (False, 1)])
def test_a_dry_run_foresees_the_remote_index(
    pair: Pair, store: str, front: str, indexed: bool, inserts: int
) -> None:
    arrange(pair, store, front, "(1, '1 day')", "(1, '24 hours')", "id int, wait interval")
    if indexed:
        pair.local.run(f"ALTER TABLE {'under' if store == 'view' else 'store'} ADD UNIQUE (wait)")
    for dry_run in True, False:
        report = repair(LIVE, pair, key="wait", deletes=False, dry_run=dry_run)
        assert (report["inserted"], report["skipped"]) == (inserts, 1 - inserts)
