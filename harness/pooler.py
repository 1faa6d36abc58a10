"""pgbouncer in transaction mode, on the loopback interface."""

import os
import shutil
import socket
import subprocess
import tempfile
import time
from pathlib import Path
from typing import Self

from harness import cache
from harness.servers import HOST, PASSWORD, Server, client_environment, free_port

_PATIENCE = 30


class Pooler:
    """Stands before a server for the length of a `with` block, with one backend for one role.

    If it `forgets`, each transaction finds a session as fresh as another backend's would be.
    """

    def __init__(self, server: Server, user: str, forgets: bool = True) -> None:
        self.port = free_port()
        self._user = user
        self._configuration = f"""\
[databases]
* = host={HOST} port={server.port}
[pgbouncer]
listen_addr = {HOST}
listen_port = {self.port}
unix_socket_dir =
auth_type = scram-sha-256
auth_file = users.txt
pool_mode = transaction
default_pool_size = 1
server_reset_query_always = {int(forgets)}
"""

    def __enter__(self) -> Self:
        program = cache.pgbouncer()
        self._directory = Path(tempfile.mkdtemp(prefix="recon-"))
        (self._directory / "pgbouncer.ini").write_text(self._configuration)
        (self._directory / "users.txt").write_text(f'"{self._user}" "{PASSWORD}"\n')
        # It refuses to run as root.
        as_user = ["--user=nobody"] if os.geteuid() == 0 else []
        if as_user:
            for path in self._directory, *self._directory.iterdir():
                shutil.chown(path, "nobody")
        with (self._directory / "log").open("w") as log:
            self._process = subprocess.Popen(
                [program, *as_user, "pgbouncer.ini"],
                cwd=self._directory,
                env=client_environment(),
                stderr=log,
            )
        try:
            self._await_start()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self._process.kill()
        self._process.wait()
        shutil.rmtree(self._directory)

    def _await_start(self) -> None:
        deadline = time.monotonic() + _PATIENCE
        while self._process.poll() is None and time.monotonic() < deadline:
            with socket.socket() as probe:
                if probe.connect_ex((HOST, self.port)) == 0:
                    return
            time.sleep(0.01)
        raise RuntimeError(f"pgbouncer did not start:\n{(self._directory / 'log').read_text()}")
