"""Where scripts/setup.sh puts the private servers, and where generated data is kept."""

import os
from pathlib import Path

CACHE = Path(os.environ.get("RECON_CACHE") or f"/var/tmp/robust_recon-{os.getuid()}").absolute()

MANAGED = "managed"
"""In place of a release: a server that has pgvector, and no other extension."""


def bindir(major: int, release: str | None = None) -> Path:
    """The programs of a private PostgreSQL, which has this checkout's extension or a release's."""
    name = f"pg{major}-{release}" if release else f"pg{major}"
    path = CACHE / name / "bin"
    if not (path / "pg_config").exists():
        raise FileNotFoundError(f"no {name} in {CACHE}: run scripts/setup.sh {name}")
    return path


def client() -> Path:
    """This checkout's `robust-recon`."""
    path = CACHE / "client/robust-recon"
    if not path.exists():
        raise FileNotFoundError(f"no robust-recon in {CACHE}: run make private-client")
    return path


def pgbouncer() -> Path:
    """The private copy of that program."""
    path = CACHE / "pgbouncer/usr/sbin/pgbouncer"
    if not path.exists():
        raise FileNotFoundError(f"no pgbouncer in {CACHE}: run scripts/setup.sh pgbouncer")
    return path
