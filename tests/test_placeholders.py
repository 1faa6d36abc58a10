"""Unique values that move between rows. No placeholder outlives the repair."""

import pytest
from support.cluster import READER, WRITER
from support.methods import Method
from support.repairs import harmless, load, mend, repair, trigger
from support.sides import Pair

pytestmark = pytest.mark.repairs

COLLISION = "23505"
VALUES = {
    "text": ("'a'", "'b'"),
    "varchar(4)": ("'a'", "'b'"),
    "smallint": ("1", "2"),
    "int": ("1", "2"),
    "numeric(3, 1)": ("1.5", "2.5"),
    "date": ("'2024-01-01'", "'2024-01-02'"),
    "timestamptz": ("'2024-01-01'", "'2024-01-02'"),
    "uuid": ("md5('a')::uuid", "md5('b')::uuid"),
    "bytea": ("'a'", "'b'"),
    "inet": ("'10.0.0.1'", "'::1'"),
    "cidr": ("'10.0.0.0/8'", "'fd00::/8'"),
    "macaddr": ("'08:00:2b:01:02:03'", "'08:00:2b:01:02:04'"),
    "macaddr8": ("'08:00:2b:01:02:03:04:05'", "'08:00:2b:01:02:03:04:06'"),
}
CHILDREN = "SELECT parent, code FROM children ORDER BY parent"
PARENTS = "SELECT id, code FROM items ORDER BY id"


def swap(pair: Pair, kind: str = "text", constraints: str = "") -> None:
    a, b = VALUES[kind]
    columns = f"id int PRIMARY KEY, code {kind} UNIQUE {constraints}"
    load(pair, columns, f"(1, {a}), (2, {b})", f"(1, {b}), (2, {a})")


def add_children(pair: Pair, action: str, kind: str = "text") -> None:
    pair.local.run(f"""
        CREATE TABLE children (parent int, code {kind} REFERENCES items (code) {action});
        INSERT INTO children SELECT id, code FROM items""")


def as_writer(pair: Pair) -> Pair:
    pair.run(f"GRANT ALL ON items TO {WRITER}, {READER}")
    return pair.acting_as(WRITER, READER)


@pytest.mark.parametrize("kind", VALUES)
def test_children_follow_a_swap(pair: Pair, method: Method, kind: str) -> None:
    swap(pair, kind)
    add_children(pair, "ON UPDATE CASCADE", kind)
    mend(method, pair)
    assert pair.local.rows(CHILDREN) == pair.remote.rows(PARENTS)


def test_children_that_the_role_cannot_see_follow(pair: Pair, method: Method) -> None:
    swap(pair)
    add_children(pair, "ON UPDATE CASCADE")
    trigger(pair.local, "BEFORE UPDATE ON items", "NULL")
    mend(method, as_writer(pair))
    assert pair.local.rows(CHILDREN) == [(1, "b"), (2, "a")]


@pytest.mark.parametrize(
    ("action", "codes"),
    [
        ("ON UPDATE SET NULL", [None, None]),
        ("ON UPDATE SET DEFAULT", [None, None]),
        ("DEFERRABLE INITIALLY DEFERRED", ["a", "b"]),
    ],
)
def test_other_actions(pair: Pair, method: Method, action: str, codes: list[str | None]) -> None:
    swap(pair)
    add_children(pair, action)
    mend(method, pair)
    assert [code for _, code in pair.local.rows(CHILDREN)] == codes


@pytest.mark.parametrize("action", ["NO ACTION", "RESTRICT"])
def test_children_that_may_not_follow(pair: Pair, method: Method, action: str) -> None:
    swap(pair)
    add_children(pair, f"ON UPDATE {action}")
    with harmless(pair.local, COLLISION, ["placeholder", "children"]):
        repair(method, pair)


def test_a_type_whose_only_placeholder_is_null(pair: Pair, method: Method) -> None:
    load(pair, "id int PRIMARY KEY, code int4range UNIQUE", "(1, '[1,2)'), (2, '[2,3)')", "")
    pair.remote.run("INSERT INTO items VALUES (1, '[2,3)'), (2, '[1,2)')")
    add_children(pair, "ON UPDATE CASCADE", "int4range")
    with harmless(pair.local, COLLISION):
        repair(method, pair)
    pair.local.run("""
        DROP TABLE children; CREATE TABLE audit (id int);
        CREATE RULE note AS ON UPDATE TO items DO ALSO INSERT INTO audit VALUES (NEW.id)""")
    with harmless(pair.local, COLLISION, ["audit", "DEFERRABLE"]):
        repair(method, pair)
    pair.local.run("DROP RULE note ON items")
    mend(method, pair)


def test_addresses_move_along_under_a_rule(pair: Pair, method: Method) -> None:
    columns = "id int PRIMARY KEY, code inet UNIQUE CHECK (family(code) = 4)"
    load(pair, columns, "(1, '10.0.0.1'), (2, '10.0.0.2')", "(1, '10.0.0.2'), (2, '10.0.0.3')")
    pair.local.run("""
        CREATE TABLE audit (id int);
        CREATE RULE note AS ON UPDATE TO items DO ALSO INSERT INTO audit VALUES (NEW.id)""")
    assert mend(method, pair)["updated"] == 2


def test_children_follow_two_columns_across_partitions(pair: Pair, method: Method) -> None:
    columns = "id int, zone int, code text, UNIQUE (zone, code)"
    load(pair, columns, "", "(1, 2, 'b'), (2, 1, 'a')", "PARTITION BY LIST (zone)")
    pair.local.run("""
        CREATE TABLE one PARTITION OF items FOR VALUES IN (1);
        CREATE TABLE others PARTITION OF items DEFAULT;
        INSERT INTO items VALUES (1, 1, 'a'), (2, 2, 'b');
        CREATE TABLE children (id int, zone int, code text,
            FOREIGN KEY (zone, code) REFERENCES items (zone, code) ON UPDATE CASCADE);
        INSERT INTO children TABLE items""")
    mend(method, pair, key="id")
    assert pair.local.contents("children") == pair.remote.contents()


@pytest.mark.parametrize("rel", ["items", "part"])
@pytest.mark.parametrize("owner", ["items", "part"])
def test_a_reference_to_a_partition_or_its_parent(
    pair: Pair, method: Method, rel: str, owner: str
) -> None:
    load(pair, "id int, zone int, code text", "", "", "PARTITION BY LIST (zone)")
    pair.remote.run("INSERT INTO items VALUES (1, 0, 'b'), (2, 0, 'a')")
    pair.local.run(f"""
        CREATE TABLE part PARTITION OF items DEFAULT;
        ALTER TABLE {owner} ADD UNIQUE (zone, code);
        INSERT INTO items VALUES (1, 0, 'a'), (2, 0, 'b');
        CREATE TABLE children (id int, zone int, code text,
            FOREIGN KEY (zone, code) REFERENCES {owner} (zone, code) ON UPDATE CASCADE);
        INSERT INTO children TABLE items""")
    mend(method, pair, key="id", rel=rel, remote_rel="items")
    assert pair.local.contents("children") == pair.remote.contents()


def test_a_generated_column_that_is_referred_to(pair: Pair, method: Method) -> None:
    swap(pair)
    pair.run("ALTER TABLE items ADD size int GENERATED ALWAYS AS (length(code) + id * 100) STORED")
    pair.local.run("""
        ALTER TABLE items ADD UNIQUE (size);
        CREATE TABLE children (size int REFERENCES items (size) ON UPDATE SET NULL);
        INSERT INTO children SELECT size FROM items""")
    with harmless(pair.local, COLLISION):
        repair(method, pair)


@pytest.mark.parametrize("kind", VALUES)
def test_an_audit_table_never_gets_a_placeholder(pair: Pair, method: Method, kind: str) -> None:
    swap(pair, kind)
    pair.local.run("CREATE TABLE audit (entry text)")
    trigger(pair.local, "AFTER UPDATE ON items", "INSERT INTO audit VALUES (upper(NEW::text))")
    with harmless(pair.local, COLLISION, ["audit", "DEFERRABLE"]):
        repair(method, pair)
    pair.local.run("ALTER TABLE items DROP CONSTRAINT items_code_key, ADD UNIQUE (code) DEFERRABLE")
    mend(method, pair)
    assert pair.local.value("SELECT count(*) FROM audit") == 2


@pytest.mark.parametrize("witness", ["child", "rule", "deferred", "unreadable", "uncounted"])
def test_other_ways_into_an_audit_table(pair: Pair, method: Method, witness: str) -> None:
    swap(pair)
    add_children(pair, "ON UPDATE CASCADE")
    pair.local.run("CREATE TABLE audit (code text)")
    note = "INSERT INTO audit VALUES (OLD.code)"
    if witness == "rule":
        pair.local.run(f"CREATE RULE note AS ON UPDATE TO items DO ALSO {note}")
    elif witness == "deferred":
        when = "AFTER UPDATE ON items INITIALLY DEFERRED"
        trigger(pair.local, when, note, prefix="CONSTRAINT")
    else:
        trigger(
            pair.local, f"AFTER UPDATE ON {'children' if witness == 'child' else 'items'}", note
        )
    if witness == "uncounted":
        pair.local.run("SET track_counts = off")
    with harmless(pair.local, COLLISION, ["placeholder"]):
        repair(method, as_writer(pair) if witness == "unreadable" else pair)


@pytest.mark.parametrize("kind", ["text", "int", "date", "uuid", "inet", "cidr", "macaddr"])
def test_triggers_that_keep_no_placeholder(pair: Pair, method: Method, kind: str) -> None:
    swap(pair, kind)
    pair.local.run("CREATE TABLE mirror AS TABLE items; CREATE TABLE audit (id int)")
    body = "UPDATE mirror SET code = NEW.code WHERE id = NEW.id; INSERT INTO audit VALUES (NEW.id)"
    trigger(pair.local, "AFTER UPDATE ON items", body)
    mend(method, pair)
    assert pair.local.contents("mirror") == pair.remote.contents()


@pytest.mark.parametrize("check", ["", "CHECK (length(code) = 1)"])
def test_a_column_that_keeps_the_old_value(pair: Pair, method: Method, check: str) -> None:
    swap(pair, constraints=check)
    pair.local.run("ALTER TABLE items ADD former text DEFAULT 'z'")
    trigger(pair.local, "BEFORE UPDATE ON items", "NEW.former = OLD.code")
    with harmless(pair.local, COLLISION, ["placeholder"]):
        repair(method, pair, ignore="former")


@pytest.mark.parametrize("kind", ["text", "smallint"])
@pytest.mark.parametrize("table", ["items", "children"])
def test_a_final_update_that_is_suppressed(
    pair: Pair, method: Method, table: str, kind: str
) -> None:
    swap(pair, kind)
    if table == "children":
        add_children(pair, "ON UPDATE CASCADE", kind)
    body = f"IF NEW.code = {VALUES[kind][0]} THEN RETURN NULL; END IF"
    trigger(pair.local, f"BEFORE UPDATE ON {table}", body)
    with harmless(pair.local, COLLISION, ["placeholder"]):
        repair(method, pair)


@pytest.mark.parametrize("predicate", ["code IS NOT NULL", "code IN ('a', 'b')"])
def test_a_placeholder_outside_the_filter(pair: Pair, method: Method, predicate: str) -> None:
    swap(pair)
    mend(method, pair, filter=predicate)


def test_a_placeholder_outside_a_view(pair: Pair, method: Method) -> None:
    swap(pair)
    pair.run("""CREATE VIEW few AS SELECT * FROM items WHERE code IN ('a', 'b');
                CREATE VIEW many AS SELECT * FROM items WHERE code IS NOT NULL""")
    with harmless(pair.local, COLLISION, ["view"]):
        repair(method, pair, rel="few", key="id")
    mend(method, pair, rel="many", key="id")


def test_a_check_that_allows_only_null(pair: Pair, method: Method) -> None:
    swap(pair, constraints="CHECK (length(code) = 1)")
    trigger(pair.local, "BEFORE UPDATE ON items", "NULL")
    mend(method, pair)


def test_a_row_whose_key_an_index_would_confuse(pair: Pair, method: Method) -> None:
    rows = "('1 day', '{}'), ('24 hours', '{}')"
    load(pair, "span interval, code text UNIQUE", rows.format("a", "b"), rows.format("b", "a"))
    assert mend(method, pair, key="span")["updated"] == 2


@pytest.mark.parametrize(("kind", "check"), [("smallint", ""), ("int", "CHECK (code < 100)")])
def test_a_short_placeholder_that_no_trigger_keeps(
    pair: Pair, method: Method, kind: str, check: str
) -> None:
    swap(pair, kind, f"NOT NULL {check}")
    pair.local.run("CREATE TABLE queue (entry text, number int DEFAULT 1234)")
    trigger(pair.local, "AFTER UPDATE ON items", "INSERT INTO queue VALUES (NEW.id)")
    mend(method, pair)
    pair.remote.run("DELETE FROM items; INSERT INTO items VALUES (1, 1), (2, 2)")
    body = "INSERT INTO queue VALUES ('no' || lpad(NEW.code::text, 4, '0'))"
    trigger(pair.local, "AFTER UPDATE ON items", body, name="keep")
    with harmless(pair.local, COLLISION, ["queue"]):
        repair(method, pair)


@pytest.mark.repairs(by_push=False)
def test_a_deferrable_trigger_matters_only_when_it_is_deferred(pair: Pair, method: Method) -> None:
    swap(pair)
    trigger(pair.local, "AFTER UPDATE ON items DEFERRABLE", "NULL", prefix="CONSTRAINT")
    with harmless(pair.local, COLLISION, ["watch"]), pair.local.connection.transaction():
        pair.local.run("SET CONSTRAINTS ALL DEFERRED")
        repair(method, pair)
    mend(method, pair)
