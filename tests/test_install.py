"""Each way of installing gives an extension that works once its source is gone.

What is installed here is the last commit, cloned from a file URL.
"""

import os
import shutil
import sys
import tarfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import pytest
from support.commands import WITHIN, words
from support.methods import CLIENT
from support.sides import Pair

from harness import cache, client
from harness.installs import MAJOR, copy_server, extension_files, main_job, run, scratch
from harness.servers import Server

ROOT = Path(__file__).parents[1]
FILES = {"robust_recon.so", "robust_recon.control"} | {
    script.name for script in ROOT.glob("sql/robust_recon--*.sql")
}


@dataclass(frozen=True)
class Release:
    """What a clone left behind: its packages, and what `make install` put under DESTDIR."""

    tarball: Path
    deb: Path
    wheel: Path
    installed: Path


def make(directory: Path, *arguments: str) -> None:
    # Neither the make that runs these tests nor its variables may steer this one.
    inherited = {"MAKEFLAGS", "MAKELEVEL", "CARGO_TARGET_DIR", "DESTDIR"}
    environment = {name: value for name, value in os.environ.items() if name not in inherited}
    run("make", "-C", directory, *arguments, environment=environment)


@pytest.fixture(scope="module")
def release() -> Iterator[Release]:
    with scratch() as directory:
        clone, staged = directory / "clone", directory / "staged"
        run("git", "clone", "--quiet", ROOT.as_uri(), clone)
        # With compiled dependencies and the same pg_config, only our own crates are built again.
        compiled = ROOT / os.environ.get("CARGO_TARGET_DIR", "target")
        (clone / "target").mkdir()
        run(
            "cp",
            "--archive",
            "--reflink=auto",
            compiled / f"pg{MAJOR}",
            compiled / "release",
            clone / "target",
        )
        bindir = cache.bindir(MAJOR)
        make(clone, "install", "package", f"PG_CONFIG={bindir}/pg_config", f"DESTDIR={staged}")
        dist = (clone / "dist").rename(directory / "dist")
        shutil.rmtree(clone)
        [tarball], [deb], [wheel] = map(dist.glob, ["*.tar.gz", "*.deb", "*.whl"])
        yield Release(tarball, deb, wheel, staged / bindir.parent.resolve().relative_to("/"))


@pytest.fixture
def root() -> Iterator[Path]:
    """A copy of PostgreSQL without the extension."""
    with scratch() as directory:
        copy_server(directory / "server")
        assert extension_files(directory) == set()
        yield directory / "server"


@pytest.fixture
def unpacked(release: Release, tmp_path: Path) -> Path:
    run("tar", "--extract", "--file", release.tarball, "--directory", tmp_path)
    [directory] = tmp_path.iterdir()
    return directory


def assert_works(root: Path) -> None:
    assert (
        extension_files(root / "usr/lib") | extension_files(root / "usr/share/postgresql") == FILES
    )
    with Server(MAJOR, bindir=root / "bin") as local, Server(MAJOR, bindir=root / "bin") as remote:
        main_job(local, remote)


def test_make_install_from_a_clone(release: Release, root: Path) -> None:
    shutil.copytree(release.installed, root, dirs_exist_ok=True)
    assert_works(root)


def test_tarball(unpacked: Path, root: Path) -> None:
    run(unpacked / "scripts/install.sh", root / "bin/pg_config")
    shutil.rmtree(unpacked)
    assert_works(root)


def test_wheel(release: Release, planted: Pair, tmp_path: Path) -> None:
    run(sys.executable, "-m", "venv", tmp_path)
    run(tmp_path / "bin/pip", "install", "--no-index", release.wheel)
    arguments = words("sync", planted, "items", WITHIN, "--deletes")
    run(tmp_path / "bin/robust-recon", *arguments, environment=client.environment(PATH=""))
    assert CLIENT.truth(planted) == []


def test_tarball_belongs_to_root(release: Release) -> None:
    with tarfile.open(release.tarball) as archive:
        assert {(member.uid, member.mode & 0o022) for member in archive} == {(0, 0)}


def test_tarball_refuses_another_major_version(
    unpacked: Path, tmp_path: Path, monkeypatch: pytest.MonkeyPatch
) -> None:
    monkeypatch.setenv("DESTDIR", str(tmp_path / "staged"))
    with pytest.raises(RuntimeError, match=f"this build is for PostgreSQL {MAJOR}"):
        run(unpacked / "scripts/install.sh", cache.bindir(18) / "pg_config")
    assert not (tmp_path / "staged").exists()


def test_deb(release: Release, root: Path) -> None:
    def field(name: str) -> str:
        return run("dpkg-deb", "--field", release.deb, name).strip()

    assert field("Package") == f"postgresql-{MAJOR}-robust-recon"
    assert f"postgresql-{MAJOR}" in field("Depends").split(", ")
    run("dpkg-deb", "--extract", release.deb, root)
    assert_works(root)


def test_installing_again_leaves_the_mapped_library_alone(unpacked: Path, root: Path) -> None:
    install = (unpacked / "scripts/install.sh", root / "bin/pg_config")
    run(*install)
    [library] = root.rglob("robust_recon.so")
    with library.open("rb") as old:
        run(*install)
        assert os.fstat(old.fileno()).st_ino != library.stat().st_ino
    assert extension_files(root) == FILES


def test_make_uninstall_removes_just_what_was_installed(unpacked: Path, root: Path) -> None:
    before = set(root.rglob("*"))
    run(unpacked / "scripts/install.sh", root / "bin/pg_config")
    assert extension_files(root) == FILES
    make(ROOT, "uninstall", f"PG_CONFIG={root}/bin/pg_config")
    assert set(root.rglob("*")) == before


@pytest.mark.parametrize("version", ["9.6.24", "14.13", "19beta1"])
def test_make_install_refuses_other_versions(version: str, tmp_path: Path) -> None:
    pg_config = tmp_path / "pg_config"
    pg_config.write_text(f"#!/bin/sh\necho PostgreSQL {version}\n")
    pg_config.chmod(0o755)
    with pytest.raises(
        RuntimeError, match=f"PostgreSQL {version}, and .* needs PostgreSQL 15 to 18"
    ):
        make(ROOT, "install", f"PG_CONFIG={pg_config}")


def test_the_build_for_postgresql_16() -> None:
    with Server(16) as remote:
        # Without micromamba, set-up gets a 16 that has no dblink, and so can only be the peer.
        available = remote.psql("SELECT name FROM pg_available_extensions").split()
        with Server(16 if "dblink" in available else 18) as local:
            main_job(local, remote)
