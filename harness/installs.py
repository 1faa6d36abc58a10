"""Copies of a server to install into, and the job that shows an installation to work."""

import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from harness import cache
from harness.datasets import Drift, embeddings
from harness.layout import Connection
from harness.servers import Server

MAJOR = 15
"""The version with Debian's layout, into which a .deb unpacks."""

TOLERANCE = 0.01

_ROWS = 1000


def run(*command: str | Path, environment: dict[str, str] | None = None) -> str:
    """The command's output. Raises, with its errors, if it fails."""
    result = subprocess.run(command, env=environment, capture_output=True, text=True, check=False)
    if result.returncode:
        raise RuntimeError(f"{command[0]} exited with {result.returncode}:\n{result.stderr}")
    return result.stdout


@contextmanager
def scratch() -> Iterator[Path]:
    """A temporary directory that a server can read, though it may run as another user."""
    with tempfile.TemporaryDirectory(prefix="recon-", dir=cache.CACHE) as name:
        Path(name).chmod(0o755)
        yield Path(name)


def copy_server(root: Path) -> Path:
    """Copies the private PostgreSQL, less the extension, into `root`. Returns its `bin`."""
    ignore = shutil.ignore_patterns("bitcode", "robust_recon*")
    shutil.copytree(cache.bindir(MAJOR).parent, root, symlinks=True, ignore=ignore)
    return root / "bin"


def extension_files(root: Path) -> set[str]:
    """The names of the extension's files below `root`."""
    return {path.name for path in root.rglob("*robust_recon*")}


def main_job(local: Server, remote: Server) -> None:
    """Repairs a drifted table from a sketch, and then live. Raises unless both give the truth."""
    with local.connect() as ours, remote.connect() as theirs:
        load_items(theirs, "base")
        load_items(ours, "rerun")
        ours.execute("CREATE EXTENSION dblink")
        [(sketch,)] = theirs.execute(f"SELECT recon.sketch_table('items', {TOLERANCE})")
        for call, source in (
            ("recon.apply(%s, 'items')", sketch),
            (f"recon.sync(%s, 'items', {TOLERANCE})", remote.conninfo()),
        ):
            lost = ours.execute("DELETE FROM items WHERE id % 50 = 0").rowcount
            [written] = ours.execute(f"SELECT inserted, updated, deleted FROM {call}", [source])
            np.testing.assert_equal(written, (lost, 0, 0))
            assert_repaired(ours)


def assert_repaired(connection: Connection) -> None:
    """Raises unless `items` has every row, each within the tolerance of the true one."""
    repaired = [v for (v,) in connection.execute("SELECT embedding FROM items ORDER BY id")]
    distances = np.linalg.norm(np.array(repaired) - embeddings(_ROWS), axis=1)
    np.testing.assert_array_less(distances, TOLERANCE)


def load_items(connection: Connection, drift: Drift) -> None:
    """Creates the extension, and a table `items` of real embeddings."""
    connection.execute("CREATE EXTENSION robust_recon")
    connection.execute("CREATE TABLE items (id int PRIMARY KEY, embedding real[])")
    with connection.cursor().copy("COPY items FROM STDIN (FORMAT binary)") as copy:
        copy.set_types(["int4", "float4[]"])
        for row in enumerate(embeddings(_ROWS, drift).tolist()):
            copy.write_row(row)
