"""Live runs on 20,000 real embeddings: the right answer, in few bytes and round trips."""

import pytest
from support import real_data
from support.checks import agree, found, reconcile, round_trips_to_connect, tally, written
from support.methods import LIVE
from support.real_data import EMBEDDINGS, HUNDRED, INTACT, keyed_by
from support.sides import Pair, both_protocols, only
from support.tables import Counts

from harness.datasets import Drift
from harness.proxy import Proxy

KB, MB = 1_000, 1_000_000


@only(18)
def test_equal_tables_cost_almost_nothing(pair: Pair, proxy: Proxy, key: str | None) -> None:
    options = real_data.embeddings(pair, "rerun", INTACT) | keyed_by(key)
    agree(LIVE, pair.through(proxy), Counts(), **options)
    assert proxy.total <= (10 * KB if key is None else 20 * KB)


@pytest.mark.parametrize(
    ("major", "drift", "tolerance", "key", "budget"),
    [
        (15, "rerun", 0.01, None, None),
        (18, "rerun", 0.01, None, None),
        (18, "rerun", 0.01, "", None),
        (18, "fp16", 0.01, None, None),
        (18, "fp16", 0.01, "", 1 * MB),
        (18, "int8", 0.5, None, 1.5 * MB),
        (18, "int8", 0.5, "", 3 * MB),
    ],
)
def test_cost_follows_the_difference(
    pair: Pair, proxy: Proxy, drift: Drift, tolerance: float, key: str | None, budget: float | None
) -> None:
    """With no budget given, it is 2.5 times the rows that any method must send."""
    options = real_data.embeddings(pair, drift, HUNDRED) | keyed_by(key)
    connecting = round_trips_to_connect(pair.through(proxy), proxy)
    counts = tally(agree(LIVE, pair.through(proxy), None, tolerance=tolerance, **options))
    if budget is None:
        row_size = real_data.binary_size(pair.remote, options["remote_rel"]) / EMBEDDINGS
        budget = 2.5 * row_size * (counts.missing + (counts.changed or counts.extra))
    assert proxy.total <= budget
    assert proxy.round_trips - connecting <= (20 if key is None else 30)
    report = pair.local.one("last_run")
    assert found(report) == counts
    assert report["bytes_sent"] + report["bytes_received"] == pytest.approx(proxy.total, rel=0.1)
    assert 0 < report["round_trips"] <= proxy.round_trips


@only(18)
@pytest.mark.parametrize("case", ["all differ", "local empty", "remote empty"])
@both_protocols
def test_the_worst_case_costs_about_a_copy(
    pair: Pair, proxy: Proxy, key: str | None, case: str
) -> None:
    options = real_data.embeddings(pair, "int8", HUNDRED) | keyed_by(key)
    copy = real_data.binary_size(pair.remote, options["remote_rel"])
    local_rows = EMBEDDINGS - HUNDRED.missing + HUNDRED.extra
    counts = Counts(HUNDRED.missing, HUNDRED.extra, EMBEDDINGS - HUNDRED.missing).under(key)
    if case != "all differ":
        side, name = (pair.local, "rel") if case == "local empty" else (pair.remote, "remote_rel")
        side.run(f"CREATE TABLE nothing (LIKE {options[name]})")
        options[name] = "nothing"
        counts = Counts(missing=EMBEDDINGS) if side is pair.local else Counts(extra=local_rows)
    report = LIVE.repair(pair.through(proxy), dry_run=True, **options)
    assert found(report) == counts
    assert proxy.total <= (1.5 if key is None else 3) * copy


@only(18)
@both_protocols
def test_sync_copies_bit_for_bit_and_converges(pair: Pair, key: str | None) -> None:
    options = real_data.embeddings(pair, "rerun", HUNDRED) | keyed_by(key)
    copied = [
        row.key["id"] if row.key else None
        for row in LIVE.truth(pair, **options | keyed_by(None))
        if row.kind == "missing" or row.columns == ["embedding"]
    ]
    assert len(copied) == HUNDRED.missing + HUNDRED.moved
    query = "SELECT id, title, vector_send(embedding) FROM {} WHERE id = ANY (%s) ORDER BY id"
    with pair.local.connection.transaction(force_rollback=True):
        reconcile(LIVE, pair, None, **options)
        ours = pair.local.rows(query.format(options["rel"]), copied)
        again = LIVE.repair(pair, deletes=True, **options | {"seed": 2})
    assert ours == pair.remote.rows(query.format(options["remote_rel"]), copied)
    assert (found(again), written(again)) == (Counts(), Counts())
