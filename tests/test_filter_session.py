"""A live filter reads the caller's clock, role and settings on both sides."""

import pytest
from support.checks import found, ids
from support.cluster import READER, WRITER
from support.methods import LIVE
from support.repairs import load, mend, repair
from support.sides import Pair, both_protocols
from support.tables import Counts


@pytest.mark.parametrize(
    "predicate",
    [
        "at > now()",
        "at <= pg_catalog.NOW ( )",
        "'é' <> 'now()' AND at > transaction_timestamp() -- now()",
        "at>CURRENT_TIMESTAMP(6)AND at>current_timestamp",
        "at BETWEEN LOCALTIMESTAMP AND CURRENT_DATE + 2",
        "at > (SELECT max(t) FROM now() AS t)",
    ],
)
@both_protocols
def test_a_row_between_the_two_clocks_stays(pair: Pair, key: str | None, predicate: str) -> None:
    load(pair, "id int PRIMARY KEY, at timestamptz", "", "")
    pair.local.run("SET TimeZone = 'Asia/Kolkata'; SET DateStyle = 'SQL, DMY'; BEGIN")
    between = pair.local.value("SELECT to_json(now() + interval '1 microsecond')")
    pair.run(f"INSERT INTO items VALUES (1, '{between}')")
    assert found(repair(LIVE, pair, key=key, filter=predicate)) == Counts()
    assert pair.local.column("SELECT id FROM items") == [1]


@pytest.mark.parametrize(
    "owner",
    [
        "current_user",
        "SESSION_USER",
        "current_setting('app.tenant')",
        "current_setting(('app.tenant')::text, true)",
        "coalesce(current_setting('app.unset', true), user)",
    ],
)
@both_protocols
def test_the_callers_rows_are_compared(pair: Pair, owner: str) -> None:
    both = f"(1, '{WRITER}'), (2, '{READER}')"
    load(pair, "id int PRIMARY KEY, owner text", both, f"{both}, (3, '{WRITER}'), (4, '{READER}')")
    pair.run(f"GRANT SELECT ON items TO {WRITER}, {READER}")
    pair.local.add_server("far", pair.remote, "dblink_fdw", READER)
    pair.local.run(f"GRANT USAGE ON FOREIGN SERVER far TO {WRITER}")
    caller = pair.local.session(WRITER)
    caller.run(f"SET app.tenant = '{WRITER}'")
    rows = caller.call("diff", "far", "items", 0, filter=f"owner = {owner}")
    assert (ids(rows, "missing"), len(rows)) == ([3], 1)


@both_protocols
def test_a_setting_is_sent_as_data(pair: Pair) -> None:
    load(pair, "id int PRIMARY KEY, owner text", "", "(1, 'it''s \\ é)')")
    pair.local.run("SET app.tenant = 'it''s \\ é)'")
    mend(LIVE, pair, filter="owner = current_setting('app.tenant')")
