"""A Citus coordinator with its workers, where `RECON_CITUS` names a server that has Citus."""

import os
import subprocess
from contextlib import ExitStack
from pathlib import Path
from typing import Self

from harness.proxy import Proxy
from harness.servers import HOST, Server

VARIABLE = "RECON_CITUS"
ABSENT = f"set {VARIABLE} to the pg_config of a server that has Citus and pgvector"

_SETTINGS = {
    "shared_preload_libraries": "citus",
    "max_prepared_transactions": "100",
    "citus.local_hostname": HOST,
    "citus.node_conninfo": "sslmode=disable",
    # Its own queries of the workers would count as traffic.
    "citus.recover_2pc_interval": "-1",
    "citus.distributed_deadlock_detection_factor": "-1",
}


def is_available() -> bool:
    """Whether the variable is set."""
    return bool(os.environ.get(VARIABLE))


def _pg_config(option: str) -> str:
    command = [os.environ[VARIABLE], option]
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout.strip()


class Citus:
    """Runs for the length of a `with` block. Each worker is reached through a proxy."""

    def __init__(self, workers: int = 2, settings: dict[str, str] | None = None) -> None:
        major = int(_pg_config("--version").split()[1].split(".")[0])
        bindir, settings = Path(_pg_config("--bindir")), _SETTINGS | (settings or {})
        self.coordinator, *self.workers = (
            Server(major, settings, bindir=bindir) for _ in range(workers + 1)
        )
        self._proxies: list[Proxy] = []
        self._stack = ExitStack()

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            for server in self.nodes:
                stack.enter_context(server).psql("CREATE EXTENSION citus")
            self._proxies = [stack.enter_context(Proxy(worker.port)) for worker in self.workers]
            self._introduce()
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    @property
    def nodes(self) -> list[Server]:
        """The coordinator, and then the workers."""
        return [self.coordinator, *self.workers]

    def _introduce(self) -> None:
        own = f"'{HOST}', {self.coordinator.port}"
        workers = [f"SELECT citus_add_node('{HOST}', {proxy.port});" for proxy in self._proxies]
        alone = f"SELECT citus_set_node_property({own}, 'shouldhaveshards', true)"
        self.coordinator.psql(
            f"SELECT citus_set_coordinator_host({own}); {''.join(workers) or alone}"
        )

    def traffic(self) -> int:
        """The bytes to and from the workers since the last call."""
        total = sum(proxy.total for proxy in self._proxies)
        for proxy in self._proxies:
            proxy.reset()
        return total
