"""The peak private memory of a server's backends."""

import threading
from contextlib import suppress
from typing import Self

import psutil

from harness.layout import Connection

_INTERVAL = 0.002


class PeakMemory:
    """Samples the server behind `connection` for the length of a `with` block.

    `peak` is the largest sum of anonymous resident memory over that connection's backend and the
    processes that start during the block, such as parallel workers. Shared buffers are left out.
    """

    def __init__(self, connection: Connection) -> None:
        self.peak = 0
        backend = psutil.Process(connection.info.backend_pid)
        self._postmaster = psutil.Process(backend.ppid())
        self._idle = set(self._postmaster.children()) - {backend}
        self._done = threading.Event()
        self._sampler = threading.Thread(target=self._sample)

    def __enter__(self) -> Self:
        self._sampler.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._done.set()
        self._sampler.join()

    def _sample(self) -> None:
        while True:
            total = 0
            for process in set(self._postmaster.children()) - self._idle:
                with suppress(psutil.NoSuchProcess):
                    memory = process.memory_info()
                    total += memory.rss - memory.shared
            self.peak = max(self.peak, total)
            if self._done.wait(_INTERVAL):
                return
