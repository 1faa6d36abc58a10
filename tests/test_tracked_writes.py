"""Tracking keeps up with every kind of write."""

import pytest
from support.checks import refused
from support.cluster import Cluster
from support.databases import Databases
from support.sides import Pair
from support.tables import ROWS
from support.tracking import (
    COLUMNS,
    PARTITIONED,
    RETITLE,
    Tracked,
    compare,
    listed,
    load,
    refresh,
    rows,
    track,
)

WRITES = {
    "insert": (f"INSERT INTO items {rows(401, 403)}", 3),
    "more keys than a note holds": (f"INSERT INTO items {rows(401, 999)}", 599),
    "update": ("UPDATE items SET embedding[1] = 5 WHERE id <= 4", 4),
    "update within the tolerance": ("UPDATE items SET embedding[1] = embedding[1] + 1e-3", 0),
    "delete": ("DELETE FROM items WHERE id % 50 = 0", 6),
    "delete all": ("DELETE FROM items", ROWS),
    "changed key": ("UPDATE items SET id = id + 500 WHERE id IN (1, 200)", 4),
    "written and taken back": (
        f"{RETITLE.format(1)}; UPDATE items SET title = 'item 1' WHERE id = 1",
        0,
    ),
    "merge": (
        """MERGE INTO items USING (VALUES (1), (2), (500)) AS given (id) ON items.id = given.id
           WHEN MATCHED AND given.id = 1 THEN DELETE
           WHEN MATCHED THEN UPDATE SET id = 600
           WHEN NOT MATCHED THEN INSERT (id) VALUES (given.id)""",
        4,
    ),
    "upsert": (
        f"INSERT INTO items {rows(299, 302)} ON CONFLICT (id) DO UPDATE SET title = 'new'",
        4,
    ),
    "writing CTE": (
        """WITH gone AS (DELETE FROM items WHERE id = 7 RETURNING *)
           INSERT INTO items SELECT 700, title, embedding FROM gone""",
        2,
    ),
    "through a view": ("CREATE VIEW shown AS TABLE items; DELETE FROM shown WHERE id = 1", 1),
    "as a replica": (f"SET LOCAL session_replication_role = replica; {RETITLE.format(1)}", 1),
    "savepoints": (
        f"""BEGIN; {RETITLE.format(1)}; SAVEPOINT a; {RETITLE.format(2)};
            SAVEPOINT b; {RETITLE.format(3)}; RELEASE b; INSERT INTO items {rows(401, 999)};
            ROLLBACK TO a; {RETITLE.format(4)}; SAVEPOINT c; {RETITLE.format(5)}; COMMIT""",
        3,
    ),
    "caught error": (
        f"""DO $$ BEGIN {RETITLE.format(1)};
                BEGIN {RETITLE.format(2)}; PERFORM 1 / 0; EXCEPTION WHEN OTHERS THEN NULL; END;
                BEGIN {RETITLE.format(3)}; EXCEPTION WHEN OTHERS THEN NULL; END;
            END $$""",
        2,
    ),
    "procedure that commits": (
        f"DO $$ BEGIN {RETITLE.format(1)}; COMMIT; {RETITLE.format(2)}; ROLLBACK; END $$",
        1,
    ),
    "rollback": (f"BEGIN; {RETITLE.format(1)}; ROLLBACK", 0),
    "read only afterwards": (f"BEGIN; {RETITLE.format(1)}; SET TRANSACTION READ ONLY; COMMIT", 1),
    "deferred trigger": (
        f"""CREATE TABLE orders (n int);
            CREATE FUNCTION late() RETURNS trigger LANGUAGE plpgsql AS
                $$ BEGIN {RETITLE.format(1)}; RETURN NULL; END $$;
            CREATE CONSTRAINT TRIGGER late AFTER INSERT ON orders INITIALLY DEFERRED
                FOR EACH ROW EXECUTE FUNCTION late();
            INSERT INTO orders VALUES (1)""",
        1,
    ),
    "key that a trigger changes": (
        """CREATE FUNCTION shift() RETURNS trigger LANGUAGE plpgsql AS
               $$ BEGIN NEW.id := NEW.id - 1; RETURN NEW; END $$;
           CREATE TRIGGER shift BEFORE INSERT ON items FOR EACH ROW EXECUTE FUNCTION shift();
           INSERT INTO items VALUES (0)""",
        1,
    ),
}


@pytest.mark.parametrize("write", WRITES)
def test_a_write(tracked: Tracked, write: str) -> None:
    statement, differences = WRITES[write]
    tracked.begin()
    tracked.side.run(statement)
    tracked.keeps_up(differences)


@pytest.mark.parametrize("write", WRITES)
def test_a_write_to_a_partitioned_table(pair: Pair, write: str) -> None:
    (statement, differences), tracked = WRITES[write], Tracked(pair, "remote")
    tracked.begin(PARTITIONED)
    tracked.side.run(statement)
    tracked.keeps_up(differences)


def test_writes_straight_to_partitions(tracked: Tracked) -> None:
    tracked.begin(PARTITIONED)
    tracked.side.run(f"""
        DELETE FROM low WHERE id = 1; INSERT INTO high {rows(500, 501)};
        UPDATE high_1 SET title = 'new' WHERE id = (SELECT min(id) FROM high_1)""")
    tracked.keeps_up(4)


def test_a_partition_whose_columns_are_in_another_order(tracked: Tracked) -> None:
    tracked.begin(f"""{PARTITIONED};
        CREATE TABLE top (gone int, embedding real[], title text, id bigint NOT NULL);
        ALTER TABLE top DROP gone;
        ALTER TABLE items ATTACH PARTITION top FOR VALUES FROM (1000) TO (2000)""")
    tracked.side.run("UPDATE items SET id = 1500 WHERE id = 1; INSERT INTO top (id) VALUES (1600)")
    tracked.keeps_up(3)


def test_a_partition_that_is_tracked_beside_its_parent(tracked: Tracked) -> None:
    tracked.begin(PARTITIONED)
    track(tracked.side, "low")
    tracked.side.run("DELETE FROM items WHERE id IN (1, 200)")
    assert compare(tracked.pair, rel="low") == (1, tracked.name)
    tracked.keeps_up(2)


@pytest.mark.parametrize("create", [f"CREATE TABLE items ({COLUMNS})", PARTITIONED], ids=len)
def test_copy(tracked: Tracked, create: str) -> None:
    tracked.begin(create)
    with tracked.side.connection.cursor().copy("COPY items (id) FROM STDIN") as copy:
        copy.write("".join(f"{id}\n" for id in range(-700, 0)))
    tracked.keeps_up(700)


@pytest.mark.parametrize("action", ["CASCADE", "SET NULL"])
def test_cascades(tracked: Tracked, action: str) -> None:
    tracked.begin()
    tracked.side.run(f"""
        CREATE TABLE titles (title text PRIMARY KEY); INSERT INTO titles SELECT title FROM items;
        ALTER TABLE items ADD FOREIGN KEY (title) REFERENCES titles
            ON DELETE {action} ON UPDATE {action};
        DELETE FROM titles WHERE title = 'item 1';
        UPDATE titles SET title = 'new' WHERE title = 'item 2'""")
    tracked.keeps_up(2)


def test_rows_enter_and_leave_a_filter(tracked: Tracked) -> None:
    options = {"filter": "title LIKE 'item 1%'"}
    tracked.begin(**options)
    tracked.side.run(f"""{RETITLE.format(1)}; {RETITLE.format(2)};
                         UPDATE items SET title = 'item 1' WHERE id = 3""")
    tracked.keeps_up(2, **options)


def test_a_key_of_several_columns_with_nulls(tracked: Tracked) -> None:
    options = {"key": "title, id"}
    tracked.begin("CREATE TABLE items (id bigint, title text, embedding real[])", **options)
    tracked.side.run("""
        UPDATE items SET title = NULL WHERE id = 1; UPDATE items SET id = NULL WHERE id = 2;
        INSERT INTO items VALUES (NULL, NULL, NULL)""")
    tracked.keeps_up(5, **options)
    tracked.side.run("DELETE FROM items WHERE id IS NULL")
    tracked.keeps_up(3, **options)


@pytest.mark.parametrize(
    ("kind", "value", "respelt"),
    [
        ("numeric", "id", "1.00"),
        ("float8", "id - 1", "'-0'"),
        ("text", "repeat(md5(id::text), 20)", "id"),
        ("uuid", "md5(id::text)::uuid", "id"),
        ("timestamptz", "to_timestamp(id)", "id"),
        ("int[]", "ARRAY[id, NULL]", "id"),
        ("jsonb", "jsonb_build_object('n', id)", "'{\"n\": 1.0}'"),
        ("char(8)", "id", "id"),
        ("inet", "'10.0.0.0'::inet + id", "id"),
        ("varchar(5)[]", "ARRAY[id]", "id"),
        ("numeric(5,2)[]", "ARRAY[id]", "id"),
        ("codes", "ARRAY[id]", "id"),
        ("label", "id::text::labels", "id"),
        ('name COLLATE "POSIX"', "id", "id"),
    ],
    ids=lambda text: text.split("(")[0],
)
def test_types_of_key(pair: Pair, kind: str, value: str, respelt: str) -> None:
    load(pair)
    labels = ", ".join(f"'{id}'" for id in range(1, ROWS + 1))
    pair.run(f"""CREATE TYPE labels AS ENUM ({labels}); CREATE DOMAIN label AS labels;
                 CREATE DOMAIN codes AS char(4)[];
                 ALTER TABLE items ALTER id TYPE {kind} USING {value}""")
    for side in pair.local, pair.remote:
        track(side, vector="embedding")
    pair.remote.run(f"""
        SET TimeZone = 'Asia/Tokyo'; SET DateStyle = German; SET extra_float_digits = -5;
        UPDATE items SET id = {respelt} WHERE title = 'item 1';
        DELETE FROM items WHERE title = 'item 2'; RESET ALL""")
    for _ in range(2):
        found = pair.local.call("diff", pair.peer, "items", 0.01, vector="embedding")
        assert [(row["kind"], row["data"]["title"]) for row in found] == [("extra", "item 2")]
        assert pair.local.one("last_run")["details"]["tracked"] == "both"
        refresh(pair.remote)


@pytest.mark.parametrize(
    ("encoding", "plain", "odd"), [("WIN1252", "80", "81"), ("EUC_JP", "a4a2", "adf0")]
)
def test_a_key_that_utf8_cannot_tell(
    cluster: Cluster, databases: Databases, major: int, encoding: str, plain: str, odd: str
) -> None:
    side = databases.create(cluster.server(major, "local"), options=f"ENCODING {encoding}")
    side.run("CREATE TABLE items (id text PRIMARY KEY, embedding real[])")
    track(side)
    for key, is_usable in (plain, True), (odd, False):
        side.run(f"INSERT INTO items VALUES (convert_from('\\x{key}', '{encoding}'))")
        assert (listed(side)["pending"], listed(side)["usable"]) == (1, is_usable)


def test_a_write_while_the_schema_has_another_name(tracked: Tracked) -> None:
    tracked.begin()
    tracked.side.run(f"ALTER SCHEMA recon RENAME TO other; {RETITLE.format(1)}")
    tracked.side.run("ALTER SCHEMA other RENAME TO recon")
    tracked.keeps_up(1)


def test_a_key_that_comes_to_repeat_is_refused(tracked: Tracked) -> None:
    tracked.begin("CREATE TABLE items (id bigint, title text, embedding real[])", key="id")
    tracked.side.run(f"INSERT INTO items {rows(1, 1)}")
    for _ in range(2):
        with refused("21000"):
            tracked.pair.local.call("diff", tracked.pair.peer, "items", 0.01, key="id")
        refresh(tracked.side)
    tracked.side.run("DELETE FROM items WHERE ctid = (SELECT max(ctid) FROM items WHERE id = 1)")
    tracked.keeps_up(0, key="id")


def test_a_run_sees_its_own_transaction(pair: Pair) -> None:
    Tracked(pair, "local").begin()
    pair.local.run(f"BEGIN; {RETITLE.format(1)}; SAVEPOINT a; {RETITLE.format(2)}")
    assert (compare(pair), listed(pair.local)["pending"]) == ((2, "both"), 2)
    refresh(pair.local)
    assert compare(pair) == (2, "both")
    pair.local.run("ROLLBACK TO a")
    assert compare(pair) == (1, "both")
    pair.local.run("COMMIT")
    Tracked(pair, "local").keeps_up(1)


def test_a_run_in_the_statement_that_writes(pair: Pair) -> None:
    Tracked(pair, "local").begin()
    pair.local.run(f"""CREATE FUNCTION differences() RETURNS bigint VOLATILE LANGUAGE sql AS
                       $$ SELECT count(*) FROM recon.diff('{pair.peer}', 'items', 0.01) $$""")
    assert pair.local.value(f"{RETITLE.format(1)} RETURNING differences()") == 1


def test_refresh_counts_each_written_row_once(pair: Pair) -> None:
    Tracked(pair, "local").begin()
    pair.local.run(f"{RETITLE.format(1)}; {RETITLE.format(1)}; DELETE FROM items WHERE id = 2")
    assert listed(pair.local)["pending"] == 2
    assert [refresh(pair.local), refresh(pair.local)] == [2, 0]
    assert refresh(pair.local, rebuild=True) == ROWS - 1
