"""The client's configuration file."""

import json
from collections import Counter
from pathlib import Path

import pytest
from support.commands import assert_fails, run
from support.sides import Pair

from harness import client

CONFIG = """\
# Détails
tolerance = 100
format = "json"

[tables."public.items"]
tolerance = 0.01
filter = "title <> 'é'"

[tables.others]
source-table = "items"
"""
NO_SERVERS = "host=/nowhere", "host=/nowhere"


@pytest.fixture
def two(planted: Pair) -> Pair:
    planted.local.run("CREATE TABLE others AS TABLE items; ALTER TABLE others ADD PRIMARY KEY (id)")
    return planted


def listed(pair: Pair, file: Path, *rest: str) -> dict[str, int]:
    answer = run("diff", pair, "--config", file, *rest)
    assert answer.status == 1, answer.err
    return Counter(json.loads(line)["table"] for line in answer.out.splitlines())


def test_a_table_overrides_the_top_and_the_command_line_both(two: Pair, tmp_path: Path) -> None:
    (file := tmp_path / "recon.toml").write_text(CONFIG)
    assert listed(two, file) == {"public.items": 12, "public.others": 10}
    assert listed(two, file, "ITEMS") == {"public.items": 12}
    assert listed(two, file, "--tolerance=100") == {"public.items": 10, "public.others": 10}
    file.write_text(f"{CONFIG}[tables.itmes]\n")
    assert "lists itmes, which the target" in run("diff", two, "items", "--config", file).err
    assert_fails(run("sync", two, "items", "--config", file), "lists itmes")
    file.write_text(f"{CONFIG}[tables.items]\n")
    assert_fails(run("diff", two, "items", "--config", file), "as public.items and as items")


def test_it_is_read_however_it_was_saved(two: Pair, tmp_path: Path) -> None:
    two.remote.run("UPDATE items SET title = 'é' WHERE id = 1")
    for encoding, mark, line_end in [
        ("utf-8", "\ufeff", "\r\n"),
        ("utf-8", "", "\r"),
        ("utf-16-le", "\ufeff", "\r\n"),
        ("utf-16-be", "\ufeff", "\n"),
        ("utf-16-le", "", "\n"),
        ("utf-16-be", "", "\n"),
    ]:
        file = tmp_path / "recon.toml"
        file.write_bytes((mark + CONFIG.replace("\n", line_end)).encode(encoding))
        assert listed(two, file, "items") == {"public.items": 11}


@pytest.mark.parametrize(
    ("content", "line", "naming"),
    [
        (b"quiet = true\r\ntolerence = 1", 2, "tolerence"),
        (b"[tables.a]\n\nmax_changes = 1", 3, "max-changes"),
        ("\n\n\nbad = 1".encode("utf-16"), 4, "bad"),
        (b'\ntolerance = "much"', 2, "much"),
        (b"\ntolerance = 0,01", 2, "TOML"),
        (b"key = 'a'\nkey = 'b'", 2, "duplicate"),
        (b"\n[tables.public.items]\nkey = 'a'", 2, '[tables."public.items"]'),
        (b"[tables.a]\ndry-run = true", 2, "top of the file"),
        (b"\ntables = ['a']", 2, "sections"),
        ("\n\nkey = 'é'".encode("latin-1"), 3, "UTF-8"),
    ],
)
def test_a_fault_names_its_line(tmp_path: Path, content: bytes, line: int, naming: str) -> None:
    (file := tmp_path / "recon.toml").write_bytes(content)
    answer = client.run("sync", *NO_SERVERS, "a", "--config", file)
    assert_fails(answer, f"recon.toml, line {line}:", naming)


def test_an_absent_file(tmp_path: Path) -> None:
    assert_fails(client.run("diff", *NO_SERVERS, "--config", tmp_path / "no"), "could not read")
