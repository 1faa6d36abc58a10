"""Foreign keys whose actions come back into the table, and when foreign keys are checked."""

import pytest
from support.methods import Method
from support.repairs import harmless, load, mend, repair, trigger
from support.sides import Pair

pytestmark = pytest.mark.repairs

CASCADED = "55000"


def tree(pair: Pair, action: str, ours: str, theirs: str) -> None:
    """Only the local table has the foreign key."""
    load(pair, "id int PRIMARY KEY, parent int", ours, theirs)
    pair.local.run(f"ALTER TABLE items ADD FOREIGN KEY (parent) REFERENCES items {action}")


@pytest.mark.parametrize("counts", ["on", "off"])
@pytest.mark.parametrize("action", ["CASCADE", "SET NULL", "SET DEFAULT"])
def test_a_delete_takes_no_row_that_stays(
    pair: Pair, method: Method, action: str, counts: str
) -> None:
    tree(pair, f"ON DELETE {action}", "(1, NULL), (2, 1), (3, 2)", "(2, 1), (3, 2)")
    pair.local.run(f"SET track_counts = {counts}")
    with harmless(pair.local, CASCADED, ["foreign key"]):
        repair(method, pair)
    pair.remote.run("UPDATE items SET parent = NULL WHERE id = 2")
    with harmless(pair.local, CASCADED):
        repair(method, pair, updates=False)
    mend(method, pair)


def test_a_whole_branch_is_deleted(pair: Pair, method: Method) -> None:
    tree(pair, "ON DELETE CASCADE", "(1, NULL), (2, 1), (3, 2), (4, 3)", "(1, NULL), (5, 1)")
    assert mend(method, pair)["deleted"] == 3


def test_a_keyless_parent_that_changed(pair: Pair, method: Method) -> None:
    tree(pair, "ON DELETE CASCADE", "(1, NULL), (2, 1)", "(1, 1), (2, 1)")
    with harmless(pair.local, CASCADED):
        repair(method, pair, key="")


def test_a_row_outside_the_filter_is_not_deleted(pair: Pair, method: Method) -> None:
    tree(pair, "ON DELETE CASCADE", "(1, NULL), (20, 1)", "(1, NULL), (20, 1)")
    pair.remote.run("DELETE FROM items WHERE id = 1")
    with harmless(pair.local, CASCADED):
        repair(method, pair, filter="id < 10")


def test_an_ignored_column_does_as_its_constraint_says(pair: Pair, method: Method) -> None:
    tree(pair, "ON DELETE SET NULL", "(1, NULL), (2, 1)", "(2, NULL)")
    mend(method, pair, ignore="parent")


@pytest.mark.parametrize("rel", ["items", "shown"])
def test_a_cascade_by_way_of_another_table(pair: Pair, method: Method, rel: str) -> None:
    load(pair, "id int PRIMARY KEY, team int", "(1, NULL), (2, 7)", "(2, 7)")
    pair.run("CREATE VIEW shown AS TABLE items")
    pair.local.run("""
        CREATE TABLE teams (id int PRIMARY KEY, leader int REFERENCES items ON DELETE CASCADE);
        INSERT INTO teams VALUES (7, 1);
        ALTER TABLE items ADD FOREIGN KEY (team) REFERENCES teams ON DELETE CASCADE""")
    with harmless(pair.local, CASCADED):
        repair(method, pair, rel=rel, key="id")


@pytest.mark.parametrize(
    "theirs",
    [
        "(1, 'b', NULL), (2, 'a', NULL), (3, 'x', 'b'), (4, 'y', 'a')",
        "(1, 'b', NULL), (2, 'c', NULL), (3, 'x', 'b'), (4, 'y', 'c')",
        "(1, 'c', NULL), (2, 'a', NULL), (3, 'x', 'c'), (4, 'y', 'a')",
        "(1, 'c', NULL), (2, 'b', NULL), (3, 'x', 'c'), (4, 'y', 'b'), (5, 'a', 'a')",
    ],
    ids=["swap", "up", "down", "to a new row"],
)
def test_updates_that_cascade_inside_the_table(pair: Pair, method: Method, theirs: str) -> None:
    columns = "id int PRIMARY KEY, code text UNIQUE, boss text REFERENCES items (code)"
    ours = "(1, 'a', NULL), (2, 'b', NULL), (3, 'x', 'a'), (4, 'y', 'b')"
    load(pair, f"{columns} ON UPDATE CASCADE", ours, theirs)
    mend(method, pair)


def test_a_row_that_keeps_a_value_whose_holder_changes(pair: Pair, method: Method) -> None:
    columns = "id int PRIMARY KEY, code text UNIQUE, boss text REFERENCES items (code)"
    rows = "(1, '{}', NULL), (2, '{}', NULL), (3, 'x', 'a')"
    load(pair, f"{columns} ON UPDATE CASCADE", rows.format("a", "b"), rows.format("b", "a"))
    with harmless(pair.local, CASCADED):
        repair(method, pair)


@pytest.mark.parametrize("action", ["", "ON DELETE CASCADE"])
def test_a_table_with_rules_moves_a_row_to_a_new_parent(
    pair: Pair, method: Method, action: str
) -> None:
    tree(pair, action, "(1, NULL), (2, 1)", "(3, NULL), (2, 3)")
    pair.local.run("CREATE RULE note AS ON DELETE TO items DO ALSO NOTIFY gone")
    mend(method, pair)


@pytest.mark.parametrize("action", ["", "ON DELETE CASCADE"])
def test_many_kinds_of_update_are_one_statement(pair: Pair, method: Method, action: str) -> None:
    """Row n differs in the columns of n's bits, and moves from an extra parent to a missing one."""
    columns = ", ".join(f"c{bit} int" for bit in range(8))
    load(pair, f"id int PRIMARY KEY, parent int REFERENCES items {action}, {columns}", "", "")
    for side, parent, mask in (pair.local, 1000, 0), (pair.remote, 2000, 1):
        bits = ", ".join(f"n >> {bit} & {mask}" for bit in range(8))
        side.run(f"""INSERT INTO items VALUES ({parent});
                     INSERT INTO items SELECT n, {parent}, {bits} FROM generate_series(0, 255) n""")
    pair.local.run("CREATE TABLE audit (id int)")
    trigger(pair.local, "AFTER UPDATE OF c0 ON items", "INSERT INTO audit VALUES (NEW.id)")
    assert mend(method, pair, capacity=600, max_fraction=1)["updated"] == 256
    assert pair.local.column("SELECT id FROM audit ORDER BY id") == list(range(1, 256, 2))


@pytest.mark.parametrize(
    ("action", "theirs"),
    [("CASCADE", "(1, NULL), (2, 3), (3, 1)"), ("SET NULL", "(1, NULL), (2, 3), (3, 1), (4, 1)")],
)
def test_a_trigger_that_touches_the_parent_is_no_cascade(
    pair: Pair, method: Method, action: str, theirs: str
) -> None:
    tree(pair, f"ON DELETE {action}", "(1, NULL), (2, 1), (3, 1), (4, 1)", theirs)
    pair.run("ALTER TABLE items ADD touched boolean DEFAULT false")
    body = "UPDATE items SET touched = true WHERE id = OLD.parent"
    trigger(pair.local, "AFTER UPDATE OR DELETE ON items", body)
    repair(method, pair)
    links = "SELECT id, parent FROM items ORDER BY id"
    assert pair.local.rows(links) == pair.remote.rows(links)
    assert pair.local.column("SELECT id FROM items WHERE touched") == [1]


@pytest.mark.parametrize("action", ["CASCADE", "SET NULL"])
def test_a_new_row_takes_the_value_of_a_deleted_one(
    pair: Pair, method: Method, action: str
) -> None:
    parent = f"parent int REFERENCES items (code) ON DELETE {action}"
    load(
        pair,
        f"id int PRIMARY KEY, code int UNIQUE, {parent}",
        "(1, 10, NULL), (4, 40, NULL)",
        "(2, 10, NULL), (3, 30, 10), (4, 40, 30)",
    )
    mend(method, pair)


def test_a_cascade_would_take_a_new_rows_parent(pair: Pair, method: Method) -> None:
    load(
        pair,
        "id int PRIMARY KEY, code int UNIQUE, parent int REFERENCES items (code) ON DELETE CASCADE",
        "(1, 10, NULL), (3, 30, 10)",
        "(2, 10, NULL), (3, 30, 10), (4, 40, 30)",
    )
    with harmless(pair.local, "23503", ["foreign key's action"]):
        repair(method, pair)


NOTING = """CREATE TABLE gone (id int);
            CREATE RULE note AS ON DELETE TO items DO ALSO INSERT INTO gone VALUES (OLD.id)"""


def test_an_update_that_an_action_has_made_counts(pair: Pair, method: Method) -> None:
    tree(pair, "ON DELETE SET NULL", "(1, NULL), (2, 1)", "(2, NULL)")
    pair.local.run(NOTING)
    assert mend(method, pair)["updated"] == 1


def test_rules_leave_no_order_for_restrict(pair: Pair, method: Method) -> None:
    load(
        pair,
        "id int PRIMARY KEY, code int UNIQUE, parent int REFERENCES items ON DELETE RESTRICT",
        "(1, 10, NULL), (2, 20, NULL), (3, 30, 1)",
        "(2, 10, NULL), (3, 30, NULL)",
    )
    pair.local.run(NOTING)
    version = pair.local.value("SELECT current_setting('server_version_num')::int")
    with harmless(pair.local, "23001" if version >= 180000 else "23503", ["rules"]):
        repair(method, pair)
