"""What foreign keys and triggers do between the tables of one repair by the client."""

from pathlib import Path

import pytest
from support.commands import assert_fails, run
from support.repairs import everything, trigger
from support.sides import Pair

SYNC = "--tolerance=0", "--deletes"
CASCADE = "ON DELETE CASCADE"


def give(pair: Pair, ours: dict[str, str], theirs: dict[str, str]) -> None:
    for side, tables in (pair.local, ours), (pair.remote, theirs):
        for table, rows in tables.items():
            side.run(f"INSERT INTO {table} VALUES {rows}")


def assert_refused(
    pair: Pair, *arguments: str | Path, naming: str = "public.c that should"
) -> None:
    before = everything(pair.local)
    assert_fails(run("sync", pair, *arguments, *SYNC), naming)
    assert everything(pair.local) == before


def assert_mended(pair: Pair, *tables: str) -> None:
    answer = run("sync", pair, *tables, *SYNC, "--format=json")
    assert ({report["skipped"] for report in answer.records()}, answer.notices) == ({0}, [])
    assert everything(pair.local) == everything(pair.remote)


@pytest.mark.parametrize("counted", ["on", "off"])
@pytest.mark.parametrize("moves", [True, False])
def test_an_action_through_a_table_that_is_not_named(
    hosts: Pair, moves: bool, counted: str
) -> None:
    hosts.run(f"""CREATE TABLE p (id int PRIMARY KEY);
                  CREATE TABLE m (id int PRIMARY KEY, p int REFERENCES p {CASCADE});
                  CREATE TABLE c (id int PRIMARY KEY, m int REFERENCES m {CASCADE})""")
    theirs = {"m": "(2, 2)", "c": "(1, 2)"} if moves else {"m": "(1, 2), (2, 2)", "c": "(1, 1)"}
    give(hosts, {"p": "(1), (2)", "m": "(1, 1), (2, 2)", "c": "(1, 1)"}, {"p": "(2)"} | theirs)
    if moves:
        assert_mended(hosts, "p", "c")
    else:
        before = everything(hosts.local)
        answer = run("sync", hosts, "p", "c", *SYNC, PGOPTIONS=f"-ctrack_counts={counted}")
        assert_fails(answer, "public.c that should stay")
        assert everything(hosts.local) == before


def test_an_update_hides_no_delete_among_partitions(hosts: Pair, tmp_path: Path) -> None:
    hosts.run(f"""CREATE TABLE p (id int PRIMARY KEY);
        CREATE TABLE c (id int, p int REFERENCES p {CASCADE}, v text) PARTITION BY LIST (v);
        CREATE TABLE old PARTITION OF c FOR VALUES IN ('old');
        CREATE TABLE rest PARTITION OF c DEFAULT""")
    ours = {"p": "(1), (2)", "c": "(100, 1, 'own'), (2, 2, 'old'), (3, 2, 'a')"}
    give(hosts, ours, {"p": "(2)", "c": "(2, 2, 'new'), (3, 2, 'b')"})
    (file := tmp_path / "recon.toml").write_text("[tables.p]\n[tables.c]\nfilter = 'id < 100'")
    assert_refused(hosts, "--config", file, "--key=id")
    assert_mended(hosts, "p", "c", "--key=id")


@pytest.mark.parametrize(
    ("ours", "theirs", "code"),
    [
        ("(1, 'a')", "(2, 'a')", None),
        ("(1, 'a')", "(1, 'b'), (2, 'a')", None),
        ("(1, 'a'), (2, 'b')", "(1, 'b'), (2, 'a')", None),
        ("(1, 'a')", "(1, 'b')", "b"),
    ],
    ids=["replaced", "taken over", "swapped", "renamed"],
)
def test_an_action_changes_no_row_that_is_right(
    hosts: Pair, ours: str, theirs: str, code: str | None
) -> None:
    hosts.run("""CREATE TABLE p (id int PRIMARY KEY, code text UNIQUE);
                 CREATE TABLE c (id int PRIMARY KEY,
                     code text REFERENCES p (code) ON DELETE SET NULL ON UPDATE CASCADE)""")
    give(hosts, {"p": ours, "c": "(1, 'a')"}, {"p": theirs, "c": f"(1, '{code or 'a'}')"})
    if code:
        assert_mended(hosts, "p", "c")
    else:
        assert_refused(hosts, "p", "c")


def test_two_tables_that_each_refer_to_themselves(hosts: Pair) -> None:
    hosts.run(f"""CREATE TABLE p (id int PRIMARY KEY, up int REFERENCES p {CASCADE});
                  CREATE TABLE c (id int PRIMARY KEY, p int REFERENCES p {CASCADE},
                                  up int REFERENCES c {CASCADE})""")
    ours = {"p": "(1, NULL)", "c": "(1, 1, NULL), (2, 1, 1)"}
    give(hosts, ours, {"p": "(2, NULL)", "c": "(1, 2, NULL), (2, 2, 1)"})
    assert_mended(hosts, "p", "c")


def test_two_tables_that_refer_to_one_another(hosts: Pair) -> None:
    hosts.run(f"""CREATE TABLE p (id int PRIMARY KEY, first int);
                  CREATE TABLE c (id int PRIMARY KEY, p int REFERENCES p {CASCADE});
                  ALTER TABLE p ADD FOREIGN KEY (first) REFERENCES c ON DELETE SET NULL""")
    hosts.remote.run("WITH child AS (INSERT INTO c VALUES (1, 1)) INSERT INTO p VALUES (1, 1)")
    assert_mended(hosts, "p", "c")


def test_a_trigger_that_writes_another_of_the_tables_is_warned_of(hosts: Pair) -> None:
    hosts.run("CREATE TABLE p (id int PRIMARY KEY, n int); CREATE TABLE c (id int PRIMARY KEY)")
    give(hosts, {"p": "(1, 0)"}, {"p": "(1, 1)", "c": "(1)"})
    trigger(hosts.local, "AFTER INSERT ON c", "UPDATE p SET n = n + 1")
    answer = run("sync", hosts, "p", "c", *SYNC)
    assert (answer.status, "public.p may still differ" in answer.err) == (0, True)
    assert_mended(hosts, "p", "c")


@pytest.mark.parametrize(
    "tables",
    [
        "p (id int) PARTITION BY LIST (id); CREATE TABLE c PARTITION OF p DEFAULT",
        "p (id int); CREATE TABLE c () INHERITS (p)",
        "p (id int); CREATE VIEW c AS TABLE p",
    ],
    ids=["partition", "child", "view"],
)
def test_a_row_of_two_tables_is_not_inserted_twice(hosts: Pair, tables: str) -> None:
    hosts.run(f"CREATE TABLE {tables}")
    hosts.remote.run("INSERT INTO c VALUES (1)")
    assert_refused(hosts, "p", "c", "--key=id", naming="may hold the same rows")
