"""The client's repairs of several tables at once, of an empty one, and in little memory."""

import itertools
import threading
from pathlib import Path

import pytest
from support.checks import agree, refused, written
from support.commands import WITHIN, assert_fails, run
from support.methods import CLIENT
from support.repairs import load
from support.sides import Pair, Side, during, in_background
from support.tables import ROWS, Counts, create, fill, point

from harness import client
from harness.proxy import Proxy

TABLES = "chunks", "documents"
SYNC = *TABLES, "--tolerance=0", "--deletes", "--format=json"


def library(pair: Pair, action: str = "CASCADE") -> None:
    """Ten documents of three chunks on both sides."""
    pair.run(f"""
        CREATE TABLE documents (id int PRIMARY KEY, url text NOT NULL UNIQUE);
        CREATE TABLE chunks (id int PRIMARY KEY,
            document int NOT NULL REFERENCES documents ON DELETE {action},
            place int NOT NULL, embedding vector(8), UNIQUE (document, place));
        INSERT INTO documents SELECT id, 'url ' || id FROM generate_series(1, 10) AS id;
        INSERT INTO chunks SELECT id, id / 3, id % 3, {point("id")}
            FROM generate_series(3, 32) AS id""")


def contents(side: Side) -> list[list[str]]:
    return [side.contents(table) for table in TABLES]


MOVE = """INSERT INTO documents VALUES (11, 'new');
    UPDATE chunks SET document = 11 WHERE document = 1;
    DELETE FROM chunks WHERE document = 2; DELETE FROM documents WHERE id <= 2;
    INSERT INTO chunks VALUES (100, 11, 5, NULL);"""
SAME_URL = "UPDATE documents SET url = 'url 1' WHERE id = 11;"
SWAP = """UPDATE chunks SET place = -1 - place WHERE document = 5;
    UPDATE chunks SET place = place + 3 WHERE document = 5;"""


@pytest.mark.parametrize("action", ["CASCADE", "RESTRICT", "NO ACTION"])
@pytest.mark.parametrize(
    ("more", "swapped"), [("", 0), (SAME_URL, 0), (SWAP, 2)], ids=["plain", "same url", "swap"]
)
def test_a_chunk_that_moves_to_a_new_document_is_updated(
    hosts: Pair, action: str, more: str, swapped: int, tmp_path: Path
) -> None:
    library(hosts, action)
    hosts.remote.run(MOVE + more)
    # A row that was deleted and inserted again would lose its note.
    hosts.local.run("ALTER TABLE chunks ADD note text; UPDATE chunks SET note = 'old'")
    (file := tmp_path / "recon.toml").write_text("tables.chunks.ignore = 'note'")
    chunks, documents = run("sync", hosts, *SYNC, "--config", file).records()
    assert (written(chunks), written(documents)) == ((1, 3, 3 + swapped), (1, 2, 0))
    assert hosts.local.column("SELECT id FROM chunks WHERE note IS NULL") == [100]
    hosts.local.run("ALTER TABLE chunks DROP note")
    assert contents(hosts.local) == contents(hosts.remote)


@pytest.mark.parametrize("metric", ["l2", "cosine"])
def test_one_tolerance_serves_a_table_that_has_no_vector(hosts: Pair, metric: str) -> None:
    library(hosts)
    hosts.remote.run(MOVE + "UPDATE chunks SET embedding = embedding + '[1e-4,0,0,0,0,0,0,0]'")
    answer = run("sync", hosts, *TABLES, WITHIN, "--metric", metric, "--deletes", "--format=json")
    assert [written(report) for report in answer.records()] == [(1, 3, 3), (1, 2, 0)]
    assert_fails(run("diff", hosts, "documents", WITHIN), "no column that is a vector")


def test_a_guard_or_a_failure_in_one_table_leaves_all_alone(hosts: Pair, tmp_path: Path) -> None:
    library(hosts)
    hosts.remote.run(MOVE)
    before, file = contents(hosts.local), tmp_path / "recon.toml"
    file.write_text("[tables.documents]\nmax-changes = 2")
    assert_fails(
        run("sync", hosts, *SYNC, "--config", file),
        "documents would write 3",
        "raise --max-changes",
    )
    dry = run("sync", hosts, *SYNC, "--dry-run")
    assert (dry.status, dry.notices) == (1, [])
    assert [written(report) for report in dry.records()] == [(1, 3, 3), (1, 2, 0)]
    assert_fails(
        run("sync", hosts, *SYNC, "--no-updates"), "rows of public.chunks that should stay"
    )
    hosts.local.run("ALTER TABLE chunks ADD CHECK (place < 5)")
    assert_fails(run("sync", hosts, *SYNC), "23514")
    assert contents(hosts.local) == before


def test_documents_and_chunks_while_the_source_takes_writes(hosts: Pair) -> None:
    library(hosts)
    writer, stop = hosts.remote.session(), threading.Event()

    def write() -> None:
        # Each transaction hands the oldest document's chunks to a new one, but for one of them.
        for old in itertools.takewhile(lambda _: not stop.wait(0.002), itertools.count(1)):
            writer.run(f"""INSERT INTO documents VALUES ({old + 10}, 'url {old + 10}');
                UPDATE chunks SET document = {old + 10} WHERE document = {old} AND place > 0;
                INSERT INTO chunks VALUES ({old + 100}, {old + 10}, 0, {point(str(old))});
                DELETE FROM documents WHERE id = {old}""")

    writing, seen = in_background(write), set()
    try:
        for _ in range(5):
            reports = run("sync", hosts, *SYNC).records()
            assert [report["skipped"] for report in reports] == [0, 0]
            counts = hosts.local.rows("SELECT document, count(*) FROM chunks GROUP BY 1 ORDER BY 1")
            first = counts[0][0]
            assert counts == [(id, 3) for id in range(first, first + 10)]
            assert hosts.local.value("SELECT count(*) FROM documents") == 10
            seen.add(first)
    finally:
        stop.set()
        writing.result()
    assert len(seen) > 1
    assert run("sync", hosts, *SYNC).status == 0
    assert contents(hosts.local) == contents(hosts.remote)


def test_an_empty_table_is_filled_at_the_bytes_of_binary_copy(hosts: Pair, key: str | None) -> None:
    hosts.run("""CREATE TABLE items (id int GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
        tags text[], at timestamptz, seen int DEFAULT 7, embedding vector(384))""")
    hosts.remote.run(f"""INSERT INTO items (tags, at, seen, embedding)
        SELECT ARRAY['é', NULL], now(), 0, {point("i", 384)} FROM generate_series(1, 1000) AS i""")
    with hosts.remote.connection.cursor().copy("COPY items TO STDOUT (FORMAT binary)") as copy:
        size = sum(map(len, copy))
    with Proxy(hosts.remote.server.port) as source, Proxy(hosts.local.server.port) as target:
        sides = hosts.remote.conninfo(proxy=source), hosts.local.conninfo(proxy=target)
        options = {"tolerance": 0.01, "key": key, "ignore": "seen LOCAL"}
        [report] = client.call("sync", *sides, "items", options).records()
    assert (written(report), report["missing"]) == (Counts(1000), 1000)
    assert max(source.total, target.total) < 1.1 * size
    assert CLIENT.truth(hosts, tolerance=0, key=key, ignore="seen") == []
    assert hosts.local.column("SELECT DISTINCT seen FROM items") == [7]
    assert hosts.local.value("INSERT INTO items DEFAULT VALUES RETURNING id") == 1001


def test_a_fill_that_fails_writes_nothing(hosts: Pair) -> None:
    create(hosts, "vector(8)")
    fill(hosts)
    hosts.local.run(f"TRUNCATE items; ALTER TABLE items ADD CHECK (id < {ROWS})")
    with refused("23514"):
        CLIENT.repair(hosts)
    with refused("P0003"):
        CLIENT.repair(hosts, max_changes=1)
    assert run("sync", hosts, "items", WITHIN, "--no-inserts").status == 0
    assert hosts.local.contents() == []


def test_a_row_that_arrives_during_a_fill_is_kept(hosts: Pair) -> None:
    load(hosts, "id int PRIMARY KEY, v text", "", "(1, 'a'), (2, 'b')")
    arrival = "LOCK items IN SHARE MODE; INSERT INTO items VALUES (1, 'own')"
    report = during(hosts.local, arrival, lambda: CLIENT.repair(hosts, tolerance=0, updates=False))
    assert (written(report), hosts.local.contents()) == (Counts(1), ["(1,own)", "(2,b)"])


@pytest.mark.parametrize("metric", ["l2", "l1"])
def test_slices_give_the_same_answer(hosts: Pair, key: str | None, metric: str) -> None:
    create(hosts, "vector(8)")
    fill(hosts, rows=7000)
    hosts.local.run("UPDATE items SET title = 'other' WHERE id % 10 = 0")
    # A copy of a settled row is no difference, though no lane of the other side is left for it.
    options = {"key": key, "metric": metric, "ignore": "id" if key == "" else None}
    hosts.remote.run("INSERT INTO items SELECT -id, title, embedding FROM items WHERE id % 99 = 0")
    rows = client.call(
        "diff",
        hosts.peer,
        hosts.local.conninfo(),
        "items",
        options | {"tolerance": 0.01, "max_memory": 1},
    ).records()
    truth = CLIENT.truth(hosts, **options)
    assert sorted(
        (r["kind"], r["data"]["title"]) for r in rows if r["kind"] != "changed"
    ) == sorted((r.kind, r.others["title"]) for r in truth if r.kind != "changed")
    assert len(rows) == len(truth) > 700


def test_a_key_that_repeats_on_the_target(planted: Pair) -> None:
    planted.run("ALTER TABLE items DROP CONSTRAINT items_pkey")
    agree(CLIENT, planted, None, key="id")
    planted.local.run("INSERT INTO items SELECT * FROM items WHERE id = 77")
    with refused("21000", naming=["local", "id = 77"]):
        CLIENT.diff(planted, key="id")
