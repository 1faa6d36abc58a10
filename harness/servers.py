"""Throwaway PostgreSQL servers on the loopback interface."""

import os
import pwd
import re
import shutil
import socket
import subprocess
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Self

import psycopg
from psycopg.conninfo import make_conninfo
from psycopg.rows import TupleRow

from harness import cache

HOST = "127.0.0.1"
SUPERUSER = "postgres"
PASSWORD = "secret"
"""What `conninfo` sends for every role but the superuser, who needs no password."""

_ACCESS = f"""\
host all,replication {SUPERUSER} {HOST}/32 trust
host all all {HOST}/32 scram-sha-256
"""
_CRASH = re.compile(r".*(?:was terminated by signal|terminating any other active server|PANIC:).*")


def client_environment() -> dict[str, str]:
    """This process's environment, less whatever could point libpq at another server."""
    return {name: value for name, value in os.environ.items() if not name.startswith("PG")}


def free_port() -> int:
    """A port of the loopback interface on which nothing listens now."""
    with socket.create_server((HOST, 0)) as listener:
        return int(listener.getsockname()[1])


class Server:
    """A server that runs for the length of a `with` block.

    Its files are removed afterwards, unless `directory` is given: then they are kept, and a later
    server with the same directory starts from them.
    """

    def __init__(
        self,
        major: int,
        settings: dict[str, str] | None = None,
        directory: Path | None = None,
        bindir: Path | None = None,
    ) -> None:
        self.major = major
        self.bindir = bindir or cache.bindir(major)
        self.port = 0
        self._settings = settings or {}
        self._kept = directory is not None
        self._directory = (directory or Path(tempfile.mkdtemp(prefix="recon-"))).resolve()
        self._data = self._directory / "data"
        self._log = self._directory / "server.log"
        self._primary: Server | None = None
        # PostgreSQL refuses to run as root.
        self._owner = pwd.getpwnam("nobody") if os.geteuid() == 0 else None

    def __enter__(self) -> Self:
        try:
            if not (self._data / "PG_VERSION").exists():
                self._create()
            self._start()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        try:
            if (self._data / "postmaster.pid").exists():
                mode = "fast" if self._kept else "immediate"
                self._administer("pg_ctl", "stop", "-D", self._data, "-m", mode)
        finally:
            if not self._kept:
                shutil.rmtree(self._directory)

    def standby(self) -> "Server":
        """A hot standby of this server, which is copied and started when its block is entered."""
        standby = Server(self.major, self._settings, bindir=self.bindir)
        standby._primary = self
        return standby

    def crash(self, as_standby: bool = False) -> None:
        """Stops with no checkpoint, and replays the log, if asked as a standby until promoted."""
        self._administer("pg_ctl", "stop", "-D", self._data, "-m", "immediate")
        if as_standby:
            (self._data / "standby.signal").touch()
            (self._data / "standby.signal").chmod(0o666)
        self._administer("pg_ctl", "start", "-D", self._data, "-l", self._log)
        if as_standby:
            self._administer("pg_ctl", "promote", "-D", self._data)
            # Until a checkpoint, a standby made from these files takes itself to be consistent at
            # the point of promotion, and panics over tables that were dropped since.
            self.psql("CHECKPOINT")

    def conninfo(
        self, dbname: str = "postgres", user: str = SUPERUSER, port: int | None = None
    ) -> str:
        """A libpq connection string. `port` routes it through a proxy."""
        password = None if user == SUPERUSER else PASSWORD
        return make_conninfo(
            host=HOST, port=port or self.port, dbname=dbname, user=user, password=password
        )

    def connect(
        self, dbname: str = "postgres", user: str = SUPERUSER
    ) -> psycopg.Connection[TupleRow]:
        """A connection in autocommit mode that never prepares statements by itself."""
        return psycopg.connect(
            self.conninfo(dbname, user),
            autocommit=True,
            prepare_threshold=None,
            client_encoding="UTF8",
        )

    def environment(self, dbname: str = "postgres", user: str = SUPERUSER) -> dict[str, str]:
        """An environment in which this server's client programs reach it with no arguments."""
        return client_environment() | {
            "PATH": f"{self.bindir}{os.pathsep}{os.environ['PATH']}",
            "PGHOST": HOST,
            "PGPORT": str(self.port),
            "PGDATABASE": dbname,
            "PGUSER": user,
            "PGPASSWORD": PASSWORD,
            "PGCLIENTENCODING": "UTF8",
        }

    def client(
        self,
        *command: str | Path,
        dbname: str = "postgres",
        user: str = SUPERUSER,
        stdin: str = "",
        cwd: Path | None = None,
    ) -> str:
        """The output of a client program such as pg_dump. Raises, with its errors, if it fails."""
        return _run(command, self.environment(dbname, user), stdin, cwd, owner=None)

    def psql(
        self,
        script: str,
        *options: str,
        dbname: str = "postgres",
        user: str = SUPERUSER,
        cwd: Path | None = None,
    ) -> str:
        """The output of a psql script. Raises at the script's first error."""
        command = ("psql", "-X", "-q", "-v", "ON_ERROR_STOP=1", *options, "-f", "-")
        return self.client(*command, dbname=dbname, user=user, stdin=script, cwd=cwd)

    def log_size(self) -> int:
        """Where the log ends now, to pass as `since` later."""
        return self._log.stat().st_size

    def log(self, since: int = 0) -> str:
        """The server's log from byte `since` on."""
        with self._log.open("rb") as file:
            file.seek(since)
            return file.read().decode(errors="replace")

    def crashes(self, since: int = 0) -> list[str]:
        """The lines of the log that tell of a crashed process."""
        return [line for line in self.log(since).splitlines() if _CRASH.match(line)]

    def _create(self) -> None:
        self._directory.mkdir(parents=True, exist_ok=True)
        if self._owner:
            os.chown(self._directory, self._owner.pw_uid, self._owner.pw_gid)
        if self._primary:
            options = ["-d", self._primary.conninfo(), "--write-recovery-conf", "--checkpoint=fast"]
            self._administer("pg_basebackup", "-D", self._data, "--no-sync", *options)
            return
        options = ["-U", SUPERUSER, "--encoding=UTF8", "--no-locale"]
        self._administer("initdb", "-D", self._data, "--no-sync", *options)
        (self._data / "pg_hba.conf").write_text(_ACCESS)
        with (self._data / "postgresql.conf").open("a") as file:
            file.write("include 'harness.conf'\n")

    def _start(self) -> None:
        self.port = free_port()
        settings = {
            "fsync": "off",
            "full_page_writes": "off",
            "timezone": "UTC",
            **self._settings,
            "listen_addresses": HOST,
            "port": str(self.port),
            "unix_socket_directories": "",
        }
        escaped = {name: value.replace("'", "''") for name, value in settings.items()}
        file = self._data / "harness.conf"
        file.write_text("".join(f"{name} = '{value}'\n" for name, value in escaped.items()))
        file.chmod(0o644)
        try:
            self._administer("pg_ctl", "start", "-D", self._data, "-l", self._log)
        except RuntimeError as error:
            error.add_note(self.log() if self._log.exists() else "The server wrote no log.")
            raise

    def _administer(self, program: str, *arguments: str | Path) -> None:
        command = (self.bindir / program, *arguments)
        # A connection string with no host must not lead dblink to the machine's own server.
        environment = client_environment() | {"PGHOST": str(self._directory)}
        _run(command, environment, "", self._directory, self._owner)


def _run(
    command: tuple[str | Path, ...],
    environment: Mapping[str, str],
    stdin: str,
    cwd: Path | None,
    owner: pwd.struct_passwd | None,
) -> str:
    result = subprocess.run(
        command,
        input=stdin,
        capture_output=True,
        encoding="utf-8",
        env=environment,
        cwd=cwd,
        user=owner.pw_uid if owner else None,
        group=owner.pw_gid if owner else None,
        extra_groups=[] if owner else None,
        check=False,
    )
    if result.returncode:
        raise RuntimeError(f"{command[0]} exited with {result.returncode}:\n{result.stderr}")
    return result.stdout
