"""Where scripts/setup.sh puts the private servers, and where generated data is kept."""

import os
from pathlib import Path

CACHE = Path(os.environ.get("RECON_CACHE") or f"/var/tmp/robust_recon-{os.getuid()}").absolute()


def bindir(major: int) -> Path:
    """The programs of the private PostgreSQL of that major version."""
    path = CACHE / f"pg{major}" / "bin"
    if not (path / "pg_config").exists():
        raise FileNotFoundError(f"no PostgreSQL {major} in {CACHE}: run scripts/setup.sh pg{major}")
    return path
