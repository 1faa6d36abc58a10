"""`cargo pgrx install` gives a working extension. Run by `make prove-pgrx`."""

import os
from pathlib import Path

from harness.installs import MAJOR, copy_server, main_job, run, scratch
from harness.servers import Server

ROOT = Path(__file__).parents[2]


def test_cargo_pgrx_install() -> None:
    with scratch() as directory:
        bindir = copy_server(directory / "server")
        pg_config = bindir / "pg_config"
        environment = os.environ | {
            "PGRX_HOME": str(directory / "pgrx"),
            "CARGO_TARGET_DIR": str(ROOT / os.environ.get("CARGO_TARGET_DIR", "target") / "pgrx"),
        }
        run("cargo", "pgrx", "init", "--no-run", f"--pg{MAJOR}", pg_config, environment=environment)
        options = ["--release", f"--pg-config={pg_config}", f"--manifest-path={ROOT}/Cargo.toml"]
        run("cargo", "pgrx", "install", *options, environment=environment)
        with Server(MAJOR, bindir=bindir) as local, Server(MAJOR, bindir=bindir) as remote:
            main_job(local, remote)
