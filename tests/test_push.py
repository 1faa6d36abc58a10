"""What a push has that a local repair has not. The tests of repairs run through it too."""

from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, closing
from typing import Any

import psycopg
import pytest
from support.checks import agree, found, refused, written
from support.cluster import WRITER, Cluster
from support.methods import LIVE
from support.repairs import load, trigger
from support.sides import PATIENCE, Pair, Record, eventually, in_background, only, text_of
from support.tables import PLANTED, ROWS, TOLERANCE, Counts

from harness import cache
from harness.pooler import Pooler
from harness.proxy import Proxy

pytestmark = only(18)

REVERSED = Counts(PLANTED.extra, PLANTED.missing, PLANTED.changed)
HELD = "SELECT count(*) FROM pg_locks WHERE locktype = 'advisory'"


def push(pair: Pair, tolerance: float = TOLERANCE, **options: Any) -> Record:
    return pair.local.one("push", pair.peer, "items", tolerance, **{"deletes": True} | options)


def test_the_report_and_the_log_speak_of_the_peers_table(items: Pair, protocol: str) -> None:
    items.remote.run("CREATE SCHEMA there; CREATE VIEW there.shown AS TABLE items")
    ours, start = items.local.contents(), items.local.value("SELECT clock_timestamp()")
    report = push(items, remote_rel="there.shown")
    assert (found(report), written(report), report["skipped"]) == (REVERSED, REVERSED, 0)
    assert (report["local_rows"], report["remote_rows"]) == (ROWS, len(ours))
    assert (report["details"]["protocol"], report["details"]["push"]) == (protocol, True)
    assert (items.local.one("last_run"), items.local.contents()) == (report, ours)
    agree(LIVE, items, Counts())
    recent = f"SELECT * FROM recon.runs WHERE finished >= '{start}'"
    (run,) = items.local.records(recent)
    assert (run["rel"], {name: run[name] for name in report}) == ("there.shown", report)
    assert items.remote.records(recent) == []


def test_a_local_rollback_undoes_only_the_log(items: Pair) -> None:
    runs = items.local.value("SELECT max(finished) FROM recon.runs")
    with items.local.connection.transaction(force_rollback=True):
        items.local.run("UPDATE items SET title = 'uncommitted' WHERE id = 40")
        push(items)
    assert items.remote.column("SELECT id FROM items WHERE title = 'uncommitted'") == [40]
    assert items.local.value("SELECT max(finished) FROM recon.runs") == runs


def test_a_read_only_transaction_pushes_and_says_that_it_cannot_log(items: Pair) -> None:
    items.local.run("SET default_transaction_read_only = on")
    assert written(push(items)) == REVERSED
    assert "not logged" in items.local.said("WARNING")


def test_a_standby_takes_a_dry_run_alone(items: Pair, protocol: str) -> None:
    with items.remote.server.standby() as standby:
        pair = Pair(items.local, items.remote, standby.conninfo(items.remote.dbname))
        assert written(push(pair, dry_run=True)) == REVERSED
        with refused("25006"):
            push(pair)


def test_deletes_are_refused_while_row_security_hides_local_rows(items: Pair) -> None:
    items.run(f"GRANT ALL ON items TO {WRITER}")
    items.local.run("""ALTER TABLE items ENABLE ROW LEVEL SECURITY;
                       CREATE POLICY some_rows ON items USING (id < 100)""")
    users, before = items.acting_as(WRITER, WRITER), items.remote.contents()
    with refused("22023", naming=["hides local rows"]):
        push(users)
    assert items.remote.contents() == before
    push(users, filter="id < 100")
    agree(LIVE, items, Counts(), filter="id < 100")


def test_a_row_replicated_during_the_run_is_not_taken_for_extra(items: Pair, protocol: str) -> None:
    holder = items.remote.lock()
    run = in_background(lambda: push(items))
    eventually(items.remote.blocked, "the push waits for the peer")
    for side in items.local.session(), holder:
        side.run("INSERT INTO items VALUES (1000, 'new', NULL)")
    holder.run("COMMIT")
    assert written(run.result(PATIENCE)) == REVERSED
    agree(LIVE, items, Counts())


def test_a_push_waits_for_another_and_doubles_nothing(items: Pair, protocol: str) -> None:
    """The first has compared, and is writing, when the second begins under another name."""
    items.run("ALTER TABLE items DROP CONSTRAINT items_pkey")
    items.remote.run("CREATE VIEW shown AS TABLE items")
    trigger(items.remote, "AFTER INSERT ON items", "PERFORM pg_advisory_xact_lock_shared(1)")
    holder, other = items.remote.session(), items.acting_as("postgres", "postgres")
    holder.run("SELECT pg_advisory_lock(1)")
    first = in_background(lambda: push(items, key=""))
    eventually(items.remote.blocked, "the first writes")
    second = in_background(lambda: push(other, key="id", remote_rel="shown"))
    eventually(lambda: len(items.remote.blocked()) == 2, "the second waits")
    holder.run("SELECT pg_advisory_unlock(1)")
    assert written(first.result(PATIENCE)) == REVERSED.under("")
    assert found(second.result(PATIENCE)) == Counts()
    assert len(items.remote.contents()) == len(items.local.contents())


def test_a_push_waits_for_a_repair_on_the_peer(items: Pair) -> None:
    sketch, watcher = items.local.sketch(tolerance=TOLERANCE), items.remote.session()
    with items.remote.connection.transaction():
        items.remote.call("apply", sketch, "items", updates=False)
        run = in_background(lambda: push(items, key=""))
        eventually(watcher.blocked, "the push waits")
    assert found(run.result(PATIENCE)).missing == REVERSED.changed


def test_a_push_that_must_begin_again_does_not_wait_for_itself(items: Pair, protocol: str) -> None:
    rival = items.remote.session()
    rival.run("BEGIN; ALTER TABLE items ADD filler float8 DEFAULT random()")
    run = in_background(lambda: push(items))
    eventually(items.remote.blocked, "the push waits for the table")
    rival.run("ALTER TABLE items DROP filler; COMMIT")
    assert written(run.result(PATIENCE)) == REVERSED


def test_a_table_that_is_emptied_after_the_comparison_is_not_written(items: Pair) -> None:
    # Pausing the comparison lets TRUNCATE queue behind it, and so go ahead of the write.
    items.run("""CREATE FUNCTION pause() RETURNS boolean LANGUAGE sql
                 RETURN pg_advisory_xact_lock_shared(1) IS NOT NULL""")
    holder, rival = items.remote.session(), items.remote.session()
    holder.run("SELECT pg_advisory_lock(1)")
    run = in_background(lambda: push(items, filter="pause()"))
    eventually(items.remote.blocked, "the comparison pauses")
    emptied = in_background(lambda: rival.run("TRUNCATE items"))
    eventually(lambda: len(items.remote.blocked()) == 2, "TRUNCATE waits")
    holder.run("SELECT pg_advisory_unlock(1)")
    with refused("40001", naming=["items"]):
        run.result(PATIENCE)
    emptied.result(PATIENCE)
    assert items.remote.contents() == []


def test_a_column_that_only_the_local_side_generates_is_written(pair: Pair) -> None:
    table = "CREATE TABLE items (id int PRIMARY KEY, v real[], n real {})"
    pair.local.run(table.format("GENERATED ALWAYS AS (v[1]) STORED"))
    pair.local.run("INSERT INTO items VALUES (1, '{3,4}'), (2, '{5,6}')")
    pair.remote.run(table.format("") + "; INSERT INTO items VALUES (1, '{0,0}', 0)")
    push(pair)
    assert pair.remote.contents() == pair.local.contents()


def test_every_day_and_instant_arrives_whatever_the_peers_settings(pair: Pair) -> None:
    pair.run("CREATE TABLE items (day date, at timestamp, zoned timestamptz, cost money)")
    pair.local.run("""
        INSERT INTO items SELECT day, day + n * interval '1.000001 s', day, (n - 500) / 100.0
        FROM generate_series(0, 1500) AS n,
             unnest('{1899-01-01,1999-01-01,0003-01-01 BC}'::date[]) AS first,
             LATERAL (SELECT first + n AS day) AS days;
        INSERT INTO items VALUES
            ('4714-11-24 BC', '4714-11-24 BC', '-infinity', '-92233720368547758.08'),
            ('5874897-12-31', '294276-12-31 23:59:59.999999', 'infinity', 0),
            ('infinity', NULL, NULL, NULL)""")
    options = "-c DateStyle=German,DMY -c TimeZone=Asia/Kathmandu -c extra_float_digits=-5"
    push(Pair(pair.local, pair.remote, f"{pair.peer} options='{options}'"), 0)
    assert pair.remote.contents() == pair.local.contents()


@pytest.fixture(params=["managed", "oldest"])
def stock(request: pytest.FixtureRequest, cluster: Cluster, pair: Pair) -> Iterator[Pair]:
    """A peer with nothing installed, behind a pooler that has one session for all."""
    with ExitStack() as stack:
        if request.param == "managed":
            host = stack.enter_context(closing(cluster.side(16, "remote", cache.MANAGED)))
        else:
            host = request.getfixturevalue("oldest")
        pooler = stack.enter_context(Pooler(host.server, WRITER))
        stack.callback(host.run, f"GRANT TEMPORARY ON DATABASE {host.dbname} TO PUBLIC")
        yield Pair(pair.local, host, host.server.conninfo(host.dbname, WRITER, pooler.port))


@pytest.mark.parametrize("temporary", [True, False], ids=["tables", "settings"])
def test_many_rows_go_through_a_pooler(stock: Pair, temporary: bool) -> None:
    """Several batches, among which unique values move from row to row."""
    for side, shift in (stock.local, 0), (stock.remote, 1):
        side.run(f"""
            CREATE TABLE items (id serial PRIMARY KEY, code int UNIQUE, body text, v real[]);
            INSERT INTO items
            SELECT n, n + {shift}, repeat(md5(n::text), 100), ARRAY[n / 7.0, {shift}]
            FROM generate_series(1 + 1000 * {shift}, 2000 + 10 * {shift}) AS n""")
    stock.remote.run(f"GRANT ALL ON items, items_id_seq TO {WRITER}")
    trigger(stock.remote, "BEFORE INSERT ON items", f"""
        ASSERT (pg_my_temp_schema() <> 0) = {temporary}""")  # fmt: skip
    if not temporary:
        stock.remote.run(f"REVOKE TEMPORARY ON DATABASE {stock.remote.dbname} FROM PUBLIC")
        stock.local.run("SET recon.max_memory = '4MB'")
        with refused("54000", naming=["TEMPORARY", "recon.max_memory"]):
            push(stock, max_fraction=1)
        stock.local.run("RESET recon.max_memory")
    assert written(push(stock, max_fraction=1)) == Counts(1000, 10, 1000)
    assert (stock.remote.contents(), stock.local.said("WARNING")) == (stock.local.contents(), "")
    assert stock.remote.value("SELECT nextval('items_id_seq')") == 1001
    assert stock.remote.value(HELD) == 0
    assert stock.remote.value("SELECT count(*) FROM pg_class WHERE relpersistence = 't'") == 0


def test_a_refusal_at_commit_is_the_peers_own_error(pair: Pair) -> None:
    load(pair, "id int PRIMARY KEY, parent int", "(1, 7)", "")
    pair.remote.run(
        "ALTER TABLE items ADD FOREIGN KEY (parent) REFERENCES items INITIALLY DEFERRED"
    )
    with refused("23503"):
        push(pair, 0)
    assert pair.remote.contents() == []


@pytest.mark.parametrize(
    ("fault", "state"), [("silence", "08007"), ("terminate", "08007"), ("cancel", "57014")]
)
def test_a_commit_that_is_not_confirmed_has_an_unknown_outcome(
    pair: Pair, fault: str, state: str
) -> None:
    load(pair, "id int PRIMARY KEY", "(1)", "")
    when = "AFTER INSERT ON items INITIALLY DEFERRED"
    trigger(pair.remote, when, "PERFORM pg_advisory_xact_lock(1)", prefix="CONSTRAINT")
    pair.remote.session().run("SELECT pg_advisory_lock(1)")
    pair.local.run(f"SET recon.peer_timeout = '{2 if fault == 'silence' else PATIENCE}s'")
    run = in_background(lambda: push(pair, 0))
    eventually(pair.remote.blocked, "the peer commits")
    if fault == "terminate":
        pair.remote.run("SELECT pg_terminate_backend(%s)", *pair.remote.blocked())
    elif fault == "cancel":
        pair.local.connection.cancel_safe()
    with refused(state, naming=["outcome is unknown"]) as caught:
        run.result(PATIENCE)
    assert "Nothing was changed" not in text_of(caught.value.diag)


def test_a_cut_leaves_all_or_nothing_and_never_claims_the_wrong_one(
    pair: Pair, proxy: Proxy, protocol: str
) -> None:
    """Cuts at bytes all over a push, and closely around its commit."""
    load(pair, "id int PRIMARY KEY, n int", "(1, 1), (2, 2)", "(2, 0), (3, 3)")
    pair.remote.run("CREATE TABLE before AS TABLE items")
    relayed, before, after = pair.through(proxy), pair.remote.contents(), pair.local.contents()

    def outcome(budget: int) -> tuple[str, bool]:
        proxy.reset()
        proxy.cut_after(budget)
        try:
            push(relayed, 0, seed=1)
            state, text = "done", ""
        except psycopg.Error as error:
            state, text = error.sqlstate or "none", text_of(error.diag)
        eventually(lambda: not pair.remote.visitors(), "the peer has noticed")
        now = pair.remote.contents()
        assert now in (before, after)
        assert ("outcome is unknown" in text) == (state == "08007"), text
        assert state != "08007" or "Nothing was changed" not in text
        if now == after:
            pair.remote.run("TRUNCATE items; INSERT INTO items TABLE before")
        return state, now == after

    assert outcome(1 << 30) == ("done", True)
    total = proxy.total
    budgets = [*range(0, total, total // 40), *range(total - 400, total - 100, 20)]
    seen = Counter(map(outcome, [*budgets, *range(total - 100, total + 10, 3)]))
    assert set(seen) <= {
        *(("08001", False), ("08006", False)),
        *(("08007", False), ("08007", True), ("done", True)),
    }
    assert seen["08006", False] and seen["08007", False] and seen["08007", True]
