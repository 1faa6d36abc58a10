"""What a release promised stays as it was: script, interface, options, formats and protocol.

With RECON_ADD_GOLDEN set, a golden file that is not there yet is written. None is ever replaced.
"""

import hashlib
import os
import re
from contextlib import closing
from pathlib import Path

import pytest
from support.checks import agree, ids, refused
from support.cluster import EXTENSION, Cluster
from support.databases import Databases
from support.methods import LIVE, NATIVE
from support.sides import Pair, Side
from support.tables import PLANTED, plant
from support.tracking import listed, refresh, track

from harness import client

ROOT = Path(__file__).parent.parent
GOLDEN = Path(__file__).with_name("golden")
CURRENT = re.findall(r"default_version = '(.*)'", (ROOT / f"{EXTENSION}.control").read_text())[0]
RELEASES = sorted({CURRENT, *(path.parent.name for path in GOLDEN.glob("*/interface.txt"))})
PARTS = "embedding WITHIN 0.01; weight WITHIN 0.001 l1"
SKETCHES = {"tolerance": {"tolerance": 0.01}, "exact": {"tolerance": 0}, "parts": {"vector": PARTS}}


def having(name: str) -> list[str]:
    """The releases that have a golden file of this name."""
    return [it for it in RELEASES if it == CURRENT or (GOLDEN / it / name).exists()]


def pinned(path: Path, text: str) -> str:
    if not path.exists() and os.environ.get("RECON_ADD_GOLDEN"):
        path.parent.mkdir(exist_ok=True)
        path.write_text(text)
    return path.read_text()


def interface(side: Side) -> str:
    side.run("SELECT recon.last_run()")
    return "\n".join(sorted(side.column((GOLDEN / "interface.sql").read_text()))) + "\n"


@pytest.mark.parametrize("release", RELEASES)
def test_released_scripts_are_frozen(release: str) -> None:
    scripts = sorted(ROOT.glob(f"sql/*--{release}.sql"))
    assert scripts, "a version needs an install script or an upgrade script"
    sums = "".join(f"{hashlib.sha256(s.read_bytes()).hexdigest()}  {s.name}\n" for s in scripts)
    assert sums == pinned(GOLDEN / release / "scripts.sha256", sums)


@pytest.mark.parametrize("release", RELEASES)
def test_every_release_upgrades_to_the_current_interface(
    release: str, cluster: Cluster, databases: Databases, major: int
) -> None:
    side = databases.create(cluster.server(major, "local"), extensions=())
    side.run(f"CREATE EXTENSION {EXTENSION} VERSION '{release}'")
    side.run(f"ALTER EXTENSION {EXTENSION} UPDATE")
    found = interface(side)
    assert found == pinned(GOLDEN / CURRENT / "interface.txt", found)
    promised = (GOLDEN / release / "interface.txt").read_text().splitlines()
    assert [line for line in promised if not line.startswith("_") and line not in found] == []


def options() -> str:
    """A line for each option of each of the client's commands, with its default and its values."""
    lines = []
    for command in re.findall(r"^  ([a-z]+)  ", client.run("--help").out, re.M):
        if command == "help":
            continue
        text = client.run(command, "-h").out
        lines += re.findall(r"^Usage: robust-recon (.*)", text, re.M)
        for entry in re.split(r"\n(?= +(?:-\w, )?--\w)", text.partition("Example")[0])[1:]:
            words = " ".join(entry.split())
            names = re.findall(
                r"^(?:-\w, )?--[a-z-]+(?: <\w+>)?|\[(?:default|possible).*?\]", words
            )
            lines.append(" ".join([command, *names]))
    return "\n".join(lines) + "\n"


@pytest.mark.parametrize("release", having("options.txt"))
def test_the_client_keeps_its_options(release: str) -> None:
    found = options()
    assert found == pinned(GOLDEN / CURRENT / "options.txt", found)
    promised = (GOLDEN / release / "options.txt").read_text().splitlines()
    assert [line for line in promised if line not in found.splitlines()] == []


@pytest.mark.parametrize(
    ("release", "name"), [(it, name) for name in SKETCHES for it in having(f"{name}.sketch")]
)
def test_a_released_sketch_decodes(release: str, name: str, local: Side) -> None:
    local.run((GOLDEN / "table.sql").read_text())
    fresh = local.sketch("golden", capacity=4, **SKETCHES[name]) + "\n"
    assert fresh == pinned(GOLDEN / CURRENT / f"{name}.sketch", fresh)

    stored = (GOLDEN / release / f"{name}.sketch").read_text()
    whole = local.contents("golden")
    local.run("DELETE FROM golden WHERE id IN (3, 4); UPDATE golden SET doc = '{}' WHERE id = 9")
    differences = local.call("decode", stored, "golden")
    assert (ids(differences, "missing"), ids(differences, "changed")) == ([3, 4], [9])
    local.call("apply", stored, "golden")
    assert local.contents("golden") == whole


def test_what_tracking_stores_is_pinned(local: Side) -> None:
    local.run((GOLDEN / "table.sql").read_text())
    local.run("INSERT INTO golden (id) SELECT generate_series(51, 150)")
    track(local, "golden")
    local.run("DELETE FROM golden WHERE id IN (3, 4)")
    slots = local.rows("SELECT slot, data FROM recon.tracking WHERE rel = 'golden'::regclass")
    state = next(data for slot, data in slots if slot == 0)
    assert state[1] & 0x80, "the length of the description takes two bytes"
    # What follows the description are versions of catalogue rows, and the time.
    described = state[: 3 + state[1] - 0x80 + (state[2] << 7)]
    stored = "".join(f"{at} {(data if at else described).hex()}\n" for at, data in sorted(slots))
    assert stored == pinned(GOLDEN / f"tracking-{state[0]}" / "slots.txt", stored)


@pytest.mark.parametrize("release", having("trigger.sql"))
def test_the_tracking_in_a_released_dump_is_built_again(release: str, local: Side) -> None:
    table = (GOLDEN / "table.sql").read_text()
    local.run(table)
    local.call("track", "golden", vector=PARTS, ignore="doc COPY", filter="id > 10", seed=7)
    tracked = listed(local, "golden")
    dumped = local.value("""SELECT replace(pg_get_triggerdef(oid), tgrelid::text, '20000') || E'\n'
                            FROM pg_trigger WHERE tgrelid = 'golden'::regclass""")
    assert dumped == pinned(GOLDEN / CURRENT / "trigger.sql", dumped)

    local.run(f"DROP TABLE golden; {table}")
    local.run((GOLDEN / release / "trigger.sql").read_text())
    refresh(local, "golden")
    restored = listed(local, "golden")
    assert (restored["usable"], restored["rows"]) == (True, 40)
    assert restored["details"] == tracked["details"]


def test_the_opening_of_a_live_run_is_pinned(pair: Pair) -> None:
    pair.run((GOLDEN / "table.sql").read_text())
    pair.local.run("SET TimeZone = 'UTC'; SET DateStyle = 'ISO, MDY'")
    start = pair.remote.server.log_size()
    logged = Pair(pair.local, pair.remote, pair.peer + " options=-clog_statement=all")
    assert LIVE.diff(logged, rel="golden", filter="id > 0", ignore="doc") == []
    calls = re.findall(r"recon\._serve\((\d+),'(.*?)'\)", pair.remote.server.log(start))
    requests = "".join(f"{request}\n" for _, request in calls)
    assert requests == pinned(GOLDEN / f"protocol-{calls[0][0]}" / "requests.txt", requests)


def test_the_requests_of_protocol_1_get_the_answers_of_its_release(
    remote: Side, cluster: Cluster, major: int
) -> None:
    requests = (GOLDEN / "protocol-1" / "requests.txt").read_text().split()
    answers = []
    with closing(cluster.side(major, "remote", "0.1.0")) as released:
        for side in remote, released:
            side.run((GOLDEN / "table.sql").read_text())
            with side.connection.transaction():
                answers.append([side.value("SELECT recon._serve(1, %s)", r) for r in requests])
    assert answers[0] == answers[1]


def test_a_newer_format_is_refused(items: Pair) -> None:
    newer = "set_byte(recon.sketch_table('items', 0.01)::bytea, 4, 200)::recon.sketch"
    with refused("22P03", naming=["format 200", "Upgrade"]):
        items.local.run(f"SELECT {newer}")


def test_a_peer_with_another_protocol_is_reached_only_in_stock_sql(
    local: Side, cluster: Cluster, databases: Databases, major: int
) -> None:
    pair = Pair.of(local, databases.create(cluster.server(major, "remote")))
    plant(pair)
    pair.remote.run("""
        ALTER FUNCTION recon._serve RENAME TO _real_serve;
        CREATE FUNCTION recon._serve(int, text) RETURNS text RETURN recon._real_serve($1 + 100, $2)
    """)
    agree(LIVE, pair, PLANTED)
    assert local.one("last_run")["details"]["protocol"] == "stock"
    with refused("55000", naming=["protocol 101"]):
        NATIVE.diff(pair)
