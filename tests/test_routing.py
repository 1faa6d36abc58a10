"""Partitioning by inheritance, where a trigger or a rule sends each new row on to a child."""

import pytest
from support.checks import written
from support.methods import Method
from support.repairs import load, mend, repair, trigger
from support.sides import Pair
from support.tables import Counts

pytestmark = pytest.mark.repairs

SEND = "INSERT INTO child VALUES (NEW.*)"


def arrange(pair: Pair) -> None:
    load(pair, "id int PRIMARY KEY, title text", "(1, 'a')", "(1, 'a'), (2, 'b'), (3, 'c')")
    pair.local.run("CREATE TABLE child () INHERITS (items)")


@pytest.mark.parametrize("router", ["trigger", "rule"])
def test_routed_rows_are_counted(pair: Pair, method: Method, key: str | None, router: str) -> None:
    arrange(pair)
    if router == "rule":
        pair.local.run(f"CREATE RULE route AS ON INSERT TO items WHERE id > 1 DO INSTEAD {SEND}")
    else:
        trigger(pair.local, "BEFORE INSERT ON items", f"{SEND}; RETURN NULL")
    assert written(mend(method, pair, key=key)) == Counts(2)


def test_a_dropped_row_is_skipped(pair: Pair, method: Method, key: str | None) -> None:
    arrange(pair)
    trigger(pair.local, "BEFORE INSERT ON items", f"IF NEW.id = 2 THEN {SEND}; END IF; RETURN NULL")
    report = repair(method, pair, key=key)
    assert (report["inserted"], report["skipped"]) == (1, 1)
