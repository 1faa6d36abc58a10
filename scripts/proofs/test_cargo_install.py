"""`cargo install --git` gives a client that needs no source. Run by `make prove-cargo-install`."""

import os
import shutil
from pathlib import Path

from harness import client
from harness.installs import run, scratch
from harness.servers import Server

ROOT = Path(__file__).parents[2]
TABLE = """CREATE TABLE items (id int PRIMARY KEY, embedding real[]);
    INSERT INTO items SELECT id, ARRAY[id + {drift}, -id] FROM generate_series({ids}) AS id"""


def installed(directory: Path) -> Path:
    """The client of the last commit. The repository and cargo's checkout of it are then gone."""
    build = directory / "build"
    origin, home = build / "origin", build / "home"
    run("git", "clone", "--quiet", "--bare", ROOT.as_uri(), origin)
    home.mkdir()
    usual = Path(os.environ.get("CARGO_HOME", Path.home() / ".cargo"))
    for shared in [*usual.glob("config*"), *usual.glob("registry")]:
        (home / shared.name).symlink_to(shared)
    environment = os.environ | {"CARGO_HOME": str(home), "CARGO_TARGET_DIR": str(build / "target")}
    options = ["--locked", f"--git={origin.as_uri()}", f"--root={directory}"]
    run("cargo", "install", *options, "robust-recon", environment=environment)
    shutil.rmtree(build)
    return directory / "bin/robust-recon"


def test_cargo_install_from_a_url() -> None:
    with scratch() as directory, Server(18) as source, Server(18) as target:
        program = installed(directory)
        source.psql(TABLE.format(drift=0.001, ids="1, 100"))
        target.psql(TABLE.format(drift=0, ids="3, 101"))
        sides = source.conninfo(), target.conninfo()
        options = ["--tolerance=0.01", "--deletes"]
        run(program, "sync", *sides, "items", *options, environment=client.environment(PATH=""))
        summary = "SELECT count(*), max(id), count(*) FILTER (WHERE embedding[1] <> id) FROM items"
        assert target.psql(summary, "-At").strip() == "100|100|2"
