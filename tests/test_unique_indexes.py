"""Which rows step aside when the entries of a unique index move between them."""

import pytest
from support.checks import written
from support.methods import Method
from support.repairs import load, mend, trigger
from support.sides import Pair
from support.tables import Counts

pytestmark = pytest.mark.repairs

ZONED = "id int, zone int NOT NULL, code int NOT NULL"


@pytest.mark.parametrize(
    "theirs",
    ["(1, 0, 2), (2, 0, 1), (3, 1, 3)", "(1, 0, 2), (2, 1, 1), (3, 0, 1)"],
    ids=["a bystander moves", "the holder moves"],
)
def test_a_partition_key_gets_no_needless_placeholder(
    pair: Pair, method: Method, theirs: str
) -> None:
    load(pair, f"{ZONED}, UNIQUE (zone, code)", "", theirs, "PARTITION BY LIST (zone)")
    pair.local.run("""
        CREATE TABLE zone_0 PARTITION OF items FOR VALUES IN (0);
        CREATE TABLE zone_1 PARTITION OF items FOR VALUES IN (1);
        INSERT INTO items VALUES (1, 0, 1), (2, 0, 2), (3, 0, 3)""")
    assert mend(method, pair, key="id")["updated"] == 3


def test_a_value_that_is_wanted_in_another_zone_stays(pair: Pair, method: Method) -> None:
    columns = f"{ZONED}, UNIQUE (zone, code), CHECK (zone = 0 OR code < 3)"
    load(pair, columns, "(1, 0, 1), (2, 0, 2), (3, 1, 1)", "(1, 0, 2), (2, 0, 1), (3, 1, 0)")
    assert mend(method, pair, key="id")["updated"] == 3


def test_entries_with_nulls_that_collide(pair: Pair, method: Method) -> None:
    columns = "id int PRIMARY KEY, zone int, code int, UNIQUE NULLS NOT DISTINCT (zone, code)"
    load(pair, columns, "(1, NULL, 1), (2, NULL, NULL)", "(1, NULL, NULL), (2, NULL, 1)")
    assert mend(method, pair)["updated"] == 2


def test_a_row_that_follows_a_placeholder_is_still_deleted(pair: Pair, method: Method) -> None:
    load(
        pair,
        "id int PRIMARY KEY, code int UNIQUE, parent int REFERENCES items (code) ON UPDATE CASCADE",
        "(4, 4, NULL), (5, 5, NULL), (8, 8, 5), (9, 9, NULL)",
        "(4, 5, NULL), (5, 4, NULL), (9, 8, NULL)",
    )
    report = mend(method, pair)
    assert (report["updated"], report["deleted"]) == (3, 1)


@pytest.mark.parametrize("watched", [False, True], ids=["together", "apart"])
def test_a_deferrable_constraint_under_rules(pair: Pair, method: Method, watched: bool) -> None:
    # The CHECK leaves no room for a placeholder, which only updates that stay apart need.
    check = "" if watched else "NOT NULL CHECK (code < 3)"
    columns = f"id int PRIMARY KEY, code int UNIQUE DEFERRABLE {check}, label text"
    load(pair, columns, "(1, 1, 'a'), (2, 2, 'b')", "(1, 2, 'a'), (2, 1, 'c')")
    pair.local.run("""
        CREATE TABLE gone (id int);
        CREATE RULE note AS ON DELETE TO items DO ALSO INSERT INTO gone VALUES (OLD.id)""")
    if watched:
        trigger(pair.local, "BEFORE UPDATE OF label ON items", "ASSERT NEW.id = 2")
    assert written(mend(method, pair)) == Counts(0, 0, 2)
