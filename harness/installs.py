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

_ROWS = 1000
_TOLERANCE = 0.01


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


def copy_server(root: Path, with_extension: bool = False) -> Path:
    """Copies the private PostgreSQL into `root`, and returns the directory of its programs."""
    skipped = [] if with_extension else ["robust_recon*"]
    ignore = shutil.ignore_patterns("bitcode", *skipped)
    shutil.copytree(cache.bindir(MAJOR).parent, root, symlinks=True, ignore=ignore)
    return root / "bin"


def extension_files(root: Path) -> set[str]:
    """The names of the extension's files below `root`."""
    return {path.name for path in root.rglob("*robust_recon*")}


def main_job(local: Server, remote: Server) -> None:
    """Repairs a drifted table from a sketch, and then live. Raises unless both give the truth."""
    with local.connect() as ours, remote.connect() as theirs:
        _load(theirs, "base")
        _load(ours, "rerun")
        ours.execute("CREATE EXTENSION dblink")
        [(sketch,)] = theirs.execute(f"SELECT recon.sketch_table('items', {_TOLERANCE})")
        for call, source in (
            ("recon.apply(%s, 'items')", sketch),
            (f"recon.sync(%s, 'items', {_TOLERANCE})", remote.conninfo()),
        ):
            lost = ours.execute("DELETE FROM items WHERE id % 50 = 0").rowcount
            [written] = ours.execute(f"SELECT inserted, updated, deleted FROM {call}", [source])
            np.testing.assert_equal(written, (lost, 0, 0))
            repaired = [v for (v,) in ours.execute("SELECT embedding FROM items ORDER BY id")]
            distances = np.linalg.norm(np.array(repaired) - embeddings(_ROWS), axis=1)
            np.testing.assert_array_less(distances, _TOLERANCE)


def _load(connection: Connection, drift: Drift) -> None:
    connection.execute("CREATE EXTENSION robust_recon")
    connection.execute("CREATE TABLE items (id int PRIMARY KEY, embedding real[])")
    with connection.cursor().copy("COPY items FROM STDIN (FORMAT binary)") as copy:
        copy.set_types(["int4", "float4[]"])
        for row in enumerate(embeddings(_ROWS, drift).tolist()):
            copy.write_row(row)
