"""What the client prints, and its exit status."""

import csv
import fcntl
import io
import json
import os
import pty
import re
import shlex
import struct
import subprocess
import termios
from contextlib import suppress
from pathlib import Path

import pytest
from support.checks import found, ids, tally, written
from support.commands import WITHIN, assert_fails, run, words
from support.methods import CLIENT, LIVE
from support.sides import PATIENCE, Pair, only
from support.tables import EXTRA, MISSING, MOVED, PLANTED, RETITLED, ROWS, create, fill, point

from harness import cache, client
from harness.proxy import Proxy

HOSTILE = '=cmd|"x";=1\x1b[2J\x1b]0;title\x07\x9b31m\r\n\u202e\x7f'
UNSAFE = re.compile("[\x00-\x09\x0b-\x1f\x7f-\x9f\u202e]")
COLOUR = re.compile(r"\x1b\[[0-9;]*m")


def on_a_terminal(arguments: list[str | Path], **variables: str) -> str:
    """Standard output, when that is a terminal of 80 columns."""
    ours, theirs = pty.openpty()
    fcntl.ioctl(theirs, termios.TIOCSWINSZ, struct.pack("4H", 24, 80, 0, 0))
    command, environment = (
        [cache.client(), *arguments],
        client.environment(TERM="xterm", **variables),
    )
    with subprocess.Popen(command, stdout=theirs, stderr=subprocess.DEVNULL, env=environment):
        os.close(theirs)
        shown = b""
        with suppress(OSError):
            while chunk := os.read(ours, 1 << 16):
                shown += chunk
    os.close(ours)
    return shown.decode().replace("\r\n", "\n")


def test_a_listing_a_dry_run_and_a_repair(planted: Pair) -> None:
    listed = run("diff", planted, "items", WITHIN)
    head, *lines = map(str.split, listed.out.splitlines())
    assert (listed.status, head) == (1, ["kind", "key", "distance", "columns"])
    kinds = {"missing": MISSING, "extra": EXTRA, "changed": MOVED + RETITLED}
    assert [line[:2] for line in lines] == [[k, f"id={id}"] for k in kinds for id in kinds[k]]
    assert [line[3] for line in lines[-4:]] == ["embedding"] * 2 + ["title"] * 2
    assert "300 source rows with 298 target rows: 5 missing, 3 extra, 4 changed" in listed.err

    before, dry = planted.local.contents(), run("sync", planted, "items", WITHIN, "--dry-run")
    assert (dry.status, planted.local.contents()) == (1, before)
    assert "would insert" in dry.out
    done = run("sync", planted, "items", WITHIN)
    assert done.out.splitlines()[1].split() == ["public.items", "5", "4", "0", "0", "3"]
    assert (done.status, run("sync", planted, "items", WITHIN, "--deletes").status) == (0, 0)
    assert CLIENT.truth(planted) == []
    assert run("diff", planted, "items", WITHIN, "--quiet") == client.Answer(0, "", "")
    assert run("sync", planted, "items", WITHIN, "--dry-run").status == 0


@only(18)
def test_json_is_what_the_extension_returns(pair: Pair) -> None:
    pair.run("""CREATE TYPE mood AS ENUM ('sad', 'ok');
        CREATE TABLE items (id uuid, day date, at timestamptz, ok bool, x real, n numeric, b bytea,
            j json, jb jsonb, tags text[], m mood, span interval, other vector(2), moods mood[],
            r int4range, embedding real[], PRIMARY KEY (id, day))""")
    for side, first in (pair.remote, 1), (pair.local, 3):
        side.run(f"""INSERT INTO items SELECT md5(i::text)::uuid, date '2020-02-27' + i,
            '2020-01-01 12:00+02', i % 2 = 0, {first} / 3.0, i / 8.0, '\\x00ff', E'{{"a":\\n [1]}}',
            '{{"b": 1.50}}', '{{a,NULL,"b c"}}', 'ok', '1 day', '[1,2.5]', '{{sad}}', '[1,3)',
            {point("i")} FROM generate_series({first}, {first} + 3) AS i""")
    pair.remote.run("INSERT INTO items (id, day) VALUES (gen_random_uuid(), 'infinity')")
    ours, theirs = (
        sorted(method.diff(pair, vector="embedding"), key=lambda row: row["key"]["id"])
        for method in (CLIENT, LIVE)
    )
    assert (ours, tally(ours)) == (theirs, (3, 2, 2))
    reports = [method.repair(pair, vector="embedding", dry_run=True) for method in (CLIENT, LIVE)]
    assert list(reports[0]) == list(reports[1])
    assert written(reports[0]) == written(reports[1])
    measured = client.call("measure", pair.peer, pair.local.conninfo(), "items", {"vector": "x"})
    [ours], theirs = measured.records(), pair.local.one("measure", pair.peer, "items", vector="x")
    assert ours == theirs | {"details": theirs["details"] | {"protocol": "stock"}}


@pytest.mark.parametrize("form", ["table", "json", "csv"])
def test_text_cannot_drive_a_terminal_or_a_spreadsheet(hosts: Pair, form: str) -> None:
    table = '"=t;\x1b[1m"'
    hosts.run(f'CREATE TABLE {table} ("@\x1b" text PRIMARY KEY, embedding real[])')
    hosts.remote.run(f"INSERT INTO {table} VALUES (%s, '{{1}}')", HOSTILE)
    for key in [], ["--key="]:
        answer = run("diff", hosts, table, WITHIN, f"--format={form}", *key)
        assert answer.status == 1
        assert not UNSAFE.search(answer.out + answer.err)
    expected = {"@\x1b": HOSTILE, "embedding": [1]}
    if form == "json":
        assert json.loads(answer.out)["data"] == expected
    if form == "csv":
        [row] = csv.DictReader(io.StringIO(answer.out))
        assert (row["kind"], row["key"], json.loads(row["data"])) == ("missing", "", expected)
        assert ";" not in answer.out
        assert not any(cell.startswith(tuple("=+-@")) for cell in row.values())


def test_a_server_s_words_cannot_drive_a_terminal(planted: Pair) -> None:
    planted.local.run(r"""CREATE FUNCTION shout() RETURNS trigger LANGUAGE plpgsql AS
            $$ BEGIN RAISE WARNING E'a\x1b[2J'; RAISE E'b\x1b[2J' USING HINT = E'c\x07'; END $$;
        CREATE TRIGGER shout BEFORE INSERT ON items EXECUTE FUNCTION shout()""")
    answer = run("sync", planted, "items", WITHIN)
    assert_fails(answer, r"warning: a\u001b", r"target: b\u001b[2J [P0001]", r"hint: c\u0007")


@pytest.mark.parametrize("colour", [True, False])
def test_every_screen_fits_80_columns(hosts: Pair, colour: bool) -> None:
    create(hosts, "vector(200)")
    fill(hosts, "id, repeat(title, 20), x", dimensions=200)
    screens = [
        words("diff", hosts, "items", WITHIN, "--key=title"),
        words("diff", hosts, "items", WITHIN, "--key="),
        words("sync", hosts, "items", WITHIN, "--dry-run"),
        words("measure", hosts, "items"),
        *([*command, "--help"] for command in ([], ["diff"], ["sync"], ["measure"])),
    ]
    for arguments in screens:
        shown = on_a_terminal(arguments, **({} if colour else {"NO_COLOR": "1"}))
        assert bool(COLOUR.search(shown)) == colour
        assert 40 < max(map(len, COLOUR.sub("", shown).splitlines())) <= 80, shown


def test_a_table_never_has_a_whole_vector(hosts: Pair) -> None:
    create(hosts, "vector(200)")
    fill(hosts, dimensions=200)
    lines = run("diff", hosts, "items", WITHIN, "--key=").out.splitlines()
    assert len(lines) == 1 + sum(PLANTED.under(""))
    assert max(map(len, lines)) < 80


def test_measure_marks_its_suggestion_and_ends_with_a_command_that_works(planted: Pair) -> None:
    planted.run("ALTER TABLE items ADD seen timestamptz DEFAULT clock_timestamp()")
    shown = run("measure", planted, "items", "--filter", "title <> 'it''s'").out
    lines = shown.splitlines()
    axis = next(index for index, line in enumerate(lines) if "┴" in line)
    mark, bars = lines[axis].index("┴"), [lines[axis - 6], lines[axis - 1]]
    drift, nearest = ([at for at, c in enumerate(line) if c in "▁▂▃▄▅▆▇█"] for line in bars)
    assert max(drift) < mark == lines[axis + 2].index("▲") < min(nearest), shown
    program, *arguments = shlex.split(shown.partition("Run next:")[2].replace("\\\n", ""))
    assert (program, "--filter" in arguments) == ("robust-recon", True)
    rows = client.run(*arguments, "--format=json").records()
    assert (tally(rows), ids(rows, "missing")) == (PLANTED, MISSING)


def test_the_bytes_are_those_on_the_wire_and_follow_the_difference(
    hosts: Pair, key: str | None
) -> None:
    rows = 10 * ROWS
    create(hosts, "vector(256)")
    fill(hosts, rows=rows, dimensions=256)
    with Proxy(hosts.remote.server.port) as source, Proxy(hosts.local.server.port) as target:
        sides = hosts.remote.conninfo(proxy=source), hosts.local.conninfo(proxy=target)
        answer = client.call(
            "sync", *sides, "items", {"tolerance": 0.01, "key": key, "deletes": True}
        )
    [report] = answer.records()
    assert found(report) == PLANTED.under(key)
    for name, proxy in ("source", source), ("target", target):
        counted = report["details"][name]
        assert counted["bytes_sent"] + counted["bytes_received"] == pytest.approx(proxy.total, 0.05)
        assert proxy.total < rows * 256 * 4 / 8
    megabytes = float(re.findall(r"full copy's ([\d.]+) MB", answer.err)[0])
    assert megabytes == pytest.approx(2 * rows * (256 * 4 + 40) / 1e6, 0.03)


def test_a_closed_pipe_ends_it_quietly(planted: Pair) -> None:
    for command, status in ("diff", 141), ("sync", 0):
        holder = planted.remote.lock()
        with client.start(*words(command, planted, "items", WITHIN, "--quiet")) as process:
            process.stdout.close()
            holder.run("COMMIT")
            assert (process.stderr.read(), process.wait(PATIENCE)) == ("", status)
    assert tally(CLIENT.truth(planted)) == (0, len(EXTRA), 0)


def test_hints_are_in_the_words_of_the_command_line(planted: Pair) -> None:
    assert_fails(run("diff", planted, "items"), "robust-recon measure", "--tolerance 0")
    assert_fails(run("diff", planted, "absent", WITHIN), "target has no table absent", "42P01")
    assert_fails(run("diff", planted, "items", WITHIN, "--source-table=x"), "source has no table x")
    assert_fails(run("diff", planted, "items", "public.items", WITHIN), "named twice")
    assert_fails(run("diff", planted, "a", "b", "--source-table=x"), "needs a single table")
    assert_fails(run("measure", planted, "a", "b"), "one table")
    assert_fails(run("sync", planted, "items", "--format=csv"), "only diff")
    assert_fails(run("diff", planted), "no table was named")
    planted.remote.run('ALTER TABLE items ADD "Seen" date')
    assert_fails(run("diff", planted, "items", WITHIN), "--ignore '\"Seen\"'")


@pytest.mark.parametrize("shell", ["bash", "zsh", "fish"])
def test_completions(shell: str) -> None:
    answer = client.run("completions", shell)
    assert (answer.status, "max-fraction" in answer.out) == (0, True)
