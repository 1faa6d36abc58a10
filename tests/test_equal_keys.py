"""Keys that differ, though an index or a narrower type takes them for the same."""

import pytest
from support.checks import written
from support.methods import Method
from support.repairs import harmless, load, mend, repair
from support.sides import Pair, only
from support.tables import Counts

pytestmark = pytest.mark.repairs

CASELESS = (
    "CREATE COLLATION caseless (provider = icu, locale = 'und-u-ks-level2', deterministic = off)"
)
ALIKE = [
    (18, "CREATE EXTENSION citext", "citext", "'Ab'", "'ab'"),
    (15, CASELESS, "text COLLATE caseless", "'Ab'", "'ab'"),
    (15, "SELECT", "interval", "'1 day'", "'24 hours'"),
]
alike = pytest.mark.parametrize(
    ("major", "setup", "kind", "ours", "theirs"),
    ALIKE,
    ids=["pg18-citext", "pg15-collation", "pg15-interval"],
)
filters = pytest.mark.parametrize("predicate", [None, "n > 0"], ids=["all", "filter"])


@alike
@filters
@pytest.mark.parametrize("index", ["PRIMARY KEY", "UNIQUE", ""])
def test_the_remote_spelling_replaces_the_local_one(
    pair: Pair,
    method: Method,
    setup: str,
    kind: str,
    ours: str,
    theirs: str,
    index: str,
    predicate: str | None,
) -> None:
    pair.run(setup)
    load(pair, f"k {kind} {index}, n int", f"({ours}, 1)", f"({theirs}, 1)")
    options = {"key": "k", "filter": predicate}
    assert written(repair(method, pair, dry_run=True, **options)) == Counts(1, 1)
    assert written(mend(method, pair, **options)) == Counts(1, 1)


@alike
@filters
def test_without_deletes_the_local_row_stays(
    pair: Pair, method: Method, setup: str, kind: str, ours: str, theirs: str, predicate: str | None
) -> None:
    pair.run(setup)
    load(pair, f"k {kind} PRIMARY KEY, n int", f"({ours}, 1)", f"({theirs}, 1)")
    before = pair.local.contents()
    for dry_run in True, False:
        report = repair(method, pair, deletes=False, filter=predicate, dry_run=dry_run)
        assert (written(report), report["skipped"], pair.local.contents()) == (Counts(), 1, before)


def test_a_dry_run_foresees_the_index_of_a_partition(pair: Pair, method: Method) -> None:
    load(pair, "k interval, n int", "", "('24 hours', 1)", "PARTITION BY LIST (n)")
    pair.local.run("""CREATE TABLE part PARTITION OF items (UNIQUE (k)) DEFAULT;
                      INSERT INTO items VALUES ('1 day', 1)""")
    for dry_run in True, False:
        report = repair(method, pair, key="k", deletes=False, dry_run=dry_run)
        assert (written(report), report["skipped"]) == (Counts(), 1)


@alike
def test_without_an_index_both_spellings_are_rows(
    pair: Pair, method: Method, setup: str, kind: str, ours: str, theirs: str
) -> None:
    pair.run(setup)
    load(pair, f"k {kind}, n int", f"({ours}, 1)", f"({ours}, 2), ({theirs}, 3)")
    assert written(mend(method, pair, key="k")) == Counts(1, 0, 1)


@filters
@pytest.mark.parametrize(
    ("kind", "ours", "theirs"),
    [("numeric", "1.0", "1.00"), ("float8", "'-0'", "0"), ("char(4)", "'a '", "'a'")],
)
def test_equal_keys_that_are_spelt_differently(
    pair: Pair, method: Method, kind: str, ours: str, theirs: str, predicate: str | None
) -> None:
    load(pair, f"k {kind} PRIMARY KEY, n int", f"({ours}, 1)", f"({theirs}, 2)")
    assert written(repair(method, pair, filter=predicate)) == Counts(changed=1)
    assert pair.local.column("SELECT n FROM items") == [2]


@filters
def test_an_index_on_an_expression(pair: Pair, method: Method, predicate: str | None) -> None:
    load(pair, "k text PRIMARY KEY, n int", "('Ab', 1)", "('ab', 1)")
    pair.local.run("CREATE UNIQUE INDEX ON items (lower(k))")
    with harmless(pair.local, "23505", ["deletes"]):
        repair(method, pair, deletes=False, filter=predicate)
    mend(method, pair, filter=predicate)


@filters
@pytest.mark.parametrize("index", ["PRIMARY KEY", ""])
@only(18)
def test_a_narrower_key(pair: Pair, method: Method, index: str, predicate: str | None) -> None:
    load(pair, f"k numeric {index}, n int", "(1.3, 1)", "(1.26, 2)")
    pair.local.run("ALTER TABLE items ALTER k TYPE numeric(4, 1)")
    repair(method, pair, key="k", filter=predicate)
    assert pair.local.contents() == ["(1.3,2)"]
    assert "differ" in pair.local.said("WARNING")
    pair.remote.run("INSERT INTO items VALUES (1.27, 3)")
    with harmless(pair.local, "21000", ["narrower"]):
        repair(method, pair, key="k", filter=predicate)
