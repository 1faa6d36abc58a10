"""Sketches that went through files, terminals, editors and mail."""

import random
import re
import textwrap
from collections.abc import Callable
from pathlib import Path

import pytest
from support.checks import refused, tally
from support.sides import Pair, invocation, only
from support.tables import PLANTED, TOLERANCE

MAKE = invocation("sketch_table", "items", TOLERANCE, 20)

HARMLESS: dict[str, Callable[[str], str]] = {
    "wrapped": lambda text: textwrap.fill(text, 72),
    "wrapped inside the markers": lambda text: textwrap.fill(text, 3),
    "crlf": lambda text: textwrap.fill(text, 76).replace("\n", "\r\n") + "\r\n",
    "byte-order mark": lambda text: "\ufeff" + text + "\n",
    "padded": lambda text: f"\n \t{text}   \n\n",
}


@pytest.fixture
def sketch(items: Pair) -> str:
    return str(items.remote.value(f"SELECT {MAKE}"))


def test_the_text_form(items: Pair, sketch: str) -> None:
    assert re.fullmatch(r"RECON:[A-Za-z0-9+/=]+:END", sketch)
    assert items.local.value("SELECT %s::recon.sketch::bytea::recon.sketch", sketch) == sketch


@only(15)
@pytest.mark.parametrize("change", HARMLESS)
def test_harmless_changes(items: Pair, sketch: str, change: str) -> None:
    carried = HARMLESS[change](sketch)
    assert items.local.value("SELECT %s::recon.sketch", carried) == sketch
    assert tally(items.local.call("decode", carried, "items")) == PLANTED


@pytest.mark.parametrize(
    ("write", "read"),
    [
        (f"\\copy (SELECT {MAKE}) TO carried", "\\copy inbox FROM carried"),
        (f"\\copy (SELECT {MAKE}) TO carried CSV", "\\copy inbox FROM carried CSV"),
        (f"\\copy (SELECT {MAKE}) TO carried BINARY", "\\copy inbox FROM carried BINARY"),
        *(
            (
                f"{options}\n\\o carried\nSELECT {MAKE};",
                "\\set sketch `cat carried`\nINSERT INTO inbox VALUES (:'sketch');",
            )
            for options in ["", "\\t\n\\a", "\\t", "\\x", "\\pset border 2"]
        ),
    ],
    ids=["copy", "csv", "binary", "aligned", "unaligned", "padded", "expanded", "boxed"],
)
def test_files_that_psql_writes(
    items: Pair, sketch: str, tmp_path: Path, write: str, read: str
) -> None:
    items.local.run("CREATE TABLE inbox (sketch recon.sketch)")
    for side, script in (items.remote, write), (items.local, read):
        side.server.psql(script, dbname=side.dbname, cwd=tmp_path)
    assert items.local.value("SELECT sketch FROM inbox") == sketch
    decoded = items.local.records("SELECT kind FROM inbox, recon.decode(sketch, 'items')")
    assert tally(decoded) == PLANTED


def test_a_psql_variable(items: Pair) -> None:
    script = f"""
        SELECT {MAKE} AS sketch \\gset
        \\connect "{items.local.conninfo()}"
        SELECT inserted FROM recon.apply(:'sketch', 'items');"""
    output = items.remote.server.psql(script, "-At", dbname=items.remote.dbname)
    assert int(output) == PLANTED.missing


def test_cut_text_is_refused(items: Pair, sketch: str) -> None:
    lengths = {*range(12), *range(0, len(sketch), len(sketch) // 40), len(sketch) - 1}
    cuts = [sketch[:length] for length in lengths]
    for cut in [*cuts, sketch[1:], sketch[:100] + sketch[176:], sketch[:-80] + ":END"]:
        with refused("22P02", "22P03"):
            items.local.run("SELECT %s::recon.sketch", cut)


def test_altered_text_is_refused(items: Pair, sketch: str) -> None:
    # The last base64 digits have spare bits, which need not matter.
    for at in random.Random(1).sample(range(len(sketch) - 8), 100):
        altered = sketch[:at] + ("B" if sketch[at] == "A" else "A") + sketch[at + 1 :]
        with refused("22P02", "22P03"):
            items.local.call("decode", altered, "items")


def test_altered_bytes_are_refused(items: Pair, sketch: str) -> None:
    whole = items.local.value("SELECT %s::recon.sketch::bytea", sketch)
    generator = random.Random(2)
    places = [*range(64), *generator.sample(range(len(whole)), 100), len(whole) - 1]
    damaged = [whole[:at] + bytes([whole[at] ^ 1 << at % 8]) + whole[at + 1 :] for at in places]
    damaged += [whole[:at] for at in places]
    damaged += [whole + b"\0", whole * 2, whole[:16] + b"\xff" * 200, generator.randbytes(999)]
    for value in damaged:
        with refused("22P02", "22P03"):
            items.local.run("SELECT recon.describe(%s::bytea::recon.sketch)", value)
