"""The rows that pass `filter` are the table."""

import pytest
from support.checks import agree, found, ids, reconcile, refused, written
from support.methods import LIVE, SKETCH, Method
from support.sides import Pair, both_protocols, only
from support.tables import PLANTED, TOLERANCE, Counts

pytestmark = pytest.mark.repairs


def test_nothing_outside_the_filter_is_touched(
    items: Pair, method: Method, key: str | None
) -> None:
    outside = "(SELECT * FROM items WHERE id % 2 = 0)"
    before = items.local.contents(outside)
    reconcile(method, items, Counts(3, 2, 2).under(key), key=key, filter="id % 2 = 1")
    assert items.local.contents(outside) == before


def test_a_filter_with_or_and_a_comment_stays_whole(items: Pair, method: Method) -> None:
    report = method.repair(items, deletes=True, filter="id = 301 OR id = 11 OR id = 40 -- three")
    assert written(report) == Counts(extra=1, changed=1)
    agree(method, items, Counts(5, 2, 3))


def test_a_row_inside_the_filter_on_one_side_only(items: Pair, method: Method) -> None:
    items.run("ALTER TABLE items ADD active boolean DEFAULT true")
    items.remote.run("UPDATE items SET active = false WHERE id = 40")
    items.local.run("UPDATE items SET active = false WHERE id = 41")
    items.local.run("UPDATE items SET active = NULL WHERE id = 42")
    outside = "(SELECT * FROM items WHERE active IS NOT TRUE)"
    before = items.local.contents(outside)
    agree(method, items, Counts(7, 4, 4), filter="active")

    report = method.repair(items, deletes=True, filter="active")
    assert (found(report), written(report)) == (Counts(7, 4, 4), Counts(5, 4, 4))
    assert report["skipped"] == 2
    assert items.local.contents(outside) == before
    assert items.local.column("SELECT id FROM items WHERE id = 40") == []


def test_a_filter_may_use_ignored_columns_and_other_tables(items: Pair, method: Method) -> None:
    items.run("""ALTER TABLE items ADD tenant int DEFAULT 1;
                 CREATE TABLE tenants AS SELECT 1 AS tenant""")
    predicate = "items.tenant IN (SELECT tenant FROM public.tenants) AND title <> 'it''s'"
    reconcile(method, items, PLANTED, filter=predicate, ignore="tenant")


@pytest.mark.repairs
@pytest.mark.sql_only
def test_a_filter_runs_under_the_callers_time_zone_and_date_style(
    items: Pair, method: Method
) -> None:
    items.run("""ALTER TABLE items ADD at timestamptz;
                 UPDATE items SET at = '2024-02-01 00:00Z'::timestamptz + id * interval '1 hour'""")
    callers = [items.local] if method.exact else [items.local, items.remote]
    for caller in callers:
        caller.run("SET TimeZone = 'Asia/Tokyo'; SET DateStyle = 'ISO, DMY'")
    rows = method.diff(items, filter="at < '01/02/2024 12:30'")
    assert (ids(rows, "missing"), len(rows)) == ([1, 2, 3], 3)


@only(15)
@pytest.mark.parametrize("given", [None, "id > 3"], ids=str)
def test_decoding_must_repeat_the_filter(items: Pair, given: str | None) -> None:
    sketch = items.remote.sketch(tolerance=TOLERANCE, filter="id > 2")
    with refused("22023", naming=["filter"]):
        items.local.call("decode", sketch, "items", filter=given)


@only(15)
def test_a_sketch_of_a_view_decodes_against_a_filtered_table(items: Pair) -> None:
    items.remote.run("CREATE VIEW low AS SELECT * FROM items WHERE id < 10")
    sketch = items.remote.sketch("low", tolerance=TOLERANCE, key="id")
    rows = items.local.call("decode", sketch, "items", filter="id < 10")
    assert (ids(rows, "missing"), len(rows)) == ([1, 2, 3, 4, 5], 5)


@only(18)
def test_a_misspelt_filter_is_an_error(items: Pair, method: Method) -> None:
    with refused("42703", naming=["tilte"], ours=False):
        method.diff(items, filter="tilte <> ''")


def test_a_sketch_under_a_filter_that_reads_the_clock_deletes_nothing(items: Pair) -> None:
    before, options = items.local.contents(), {"filter": "now() > '2000-01-01'"}
    with refused("22023", naming=["clock", "constant"]):
        SKETCH.repair(items, deletes=True, **options)
    assert items.local.contents() == before
    assert written(SKETCH.repair(items, **options)) == PLANTED._replace(extra=0)
    assert SKETCH.repair(items, deletes=True, filter="current_user <> ''")["deleted"] == 3


@both_protocols
def test_the_peer_finds_a_filters_names_where_the_caller_does(items: Pair) -> None:
    items.run("""CREATE SCHEMA tenant; CREATE TABLE public.active AS SELECT 0 AS id;
                 CREATE TABLE tenant.active AS SELECT generate_series(100, 200) AS id""")
    items.local.run("SET search_path = tenant, public")
    report = LIVE.repair(items, deletes=True, filter="id IN (SELECT id FROM active)")
    assert (found(report), report["remote_rows"]) == (Counts(), 101)
