"""The built library runs on a CPU without AVX2, and agrees with a native one.

Run by `make prove-old-cpu`. The emulated server is a single-user backend, since a postmaster does
not survive in every version of qemu-user.
"""

import platform
import subprocess
from pathlib import Path

import pytest
from psycopg import sql

from harness import cache
from harness.installs import MAJOR, TOLERANCE, assert_repaired, load_items, run, scratch
from harness.servers import Server, client_environment

pytestmark = pytest.mark.skipif(platform.machine() != "x86_64", reason="emulates an old x86-64")

EMULATOR = ("qemu-x86_64", "-cpu", "Nehalem")


def emulate(data: Path, statements: list[str]) -> None:
    backend = (cache.bindir(MAJOR) / "postgres", "--single", "-D", data, "-c", "exit_on_error=on")
    subprocess.run(
        [*EMULATOR, *backend, "postgres"],
        input="".join(f"{statement}\n" for statement in statements),
        text=True,
        env=client_environment(),
        cwd=data,
        user=data.owner(),
        check=True,
    )


def test_the_emulated_cpu_lacks_avx2() -> None:
    levels = run(*EMULATOR, "/lib64/ld-linux-x86-64.so.2", "--help")
    assert "x86-64-v2 (supported" in levels
    assert "x86-64-v3 (supported" not in levels


def test_old_and_native_servers_reconcile() -> None:
    with scratch() as directory, Server(MAJOR) as native, native.connect() as theirs:
        load_items(theirs, "base")
        [(sketch,)] = theirs.execute(f"SELECT recon.sketch_table('items', {TOLERANCE})")
        with Server(MAJOR, directory=directory) as old, old.connect() as ours:
            load_items(ours, "rerun")
            ours.execute("CREATE EXTENSION dblink")
            ours.execute("CREATE TABLE received (sketch recon.sketch)")
            ours.execute("INSERT INTO received VALUES (%s)", [sketch])

        lose = "DELETE FROM items WHERE id IN (7, 70, 700)"
        apply = "recon.apply((TABLE received), 'items')"
        sync = f"recon.sync({sql.quote(native.conninfo())}, 'items', {TOLERANCE})"
        emulate(
            directory / "data",
            [
                lose,
                f"CREATE TABLE sent AS SELECT recon.sketch_table('items', {TOLERANCE})",
                f"CREATE TABLE written AS SELECT inserted, updated, deleted FROM {apply}",
                lose,
                f"INSERT INTO written SELECT inserted, updated, deleted FROM {sync}",
            ],
        )

        with Server(MAJOR, directory=directory) as old, old.connect() as ours:
            assert ours.execute("TABLE written").fetchall() == [(3, 0, 0)] * 2
            assert_repaired(ours)
            [(sketch,)] = ours.execute("TABLE sent")
        query = "SELECT kind, (key ->> 'id')::int FROM recon.decode(%s, 'items') ORDER BY 2"
        assert theirs.execute(query, [sketch]).fetchall() == [("extra", n) for n in (7, 70, 700)]
