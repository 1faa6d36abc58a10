"""A TCP relay on the loopback interface that counts bytes and injects faults."""

import socket
import threading
from contextlib import suppress
from typing import Self

from harness.servers import HOST

_CHUNK = 1 << 18


class Proxy:
    """Relays connections to the server on `port` for the length of a `with` block.

    `sent` counts bytes from clients and `received` bytes to them. `round_trips` counts the times
    that the server answered after a client had spoken, connection set-up included.
    """

    def __init__(self, port: int) -> None:
        self._target = port
        self._listener = socket.create_server((HOST, 0))
        self.port: int = self._listener.getsockname()[1]
        self._lock = threading.Lock()
        self._sockets: set[socket.socket] = set()
        self._acceptor = threading.Thread(target=self._accept, daemon=True)
        self.reset()

    def __enter__(self) -> Self:
        self._acceptor.start()
        return self

    def __exit__(self, *_: object) -> None:
        _shut(self._listener)
        self._acceptor.join()
        self._listener.close()
        self.disconnect()

    @property
    def total(self) -> int:
        """Bytes in both directions."""
        return self.sent + self.received

    def reset(self) -> None:
        """Zeroes the counters and lifts any fault."""
        with self._lock:
            self.sent = 0
            self.received = 0
            self.round_trips = 0
            self._budget: int | None = None
            self._cut = False

    def cut_after(self, count: int) -> None:
        """Closes any connection that speaks once `total` has reached `count`."""
        with self._lock:
            self._budget, self._cut = count, True

    def silence_after(self, count: int) -> None:
        """Drops every byte once `total` has reached `count`, and keeps connections open."""
        with self._lock:
            self._budget, self._cut = count, False

    def disconnect(self) -> None:
        """Closes the connections that are open now."""
        with self._lock:
            for end in self._sockets:
                _shut(end)

    def _accept(self) -> None:
        while True:
            try:
                client, _ = self._listener.accept()
            except OSError:
                return
            threading.Thread(target=self._relay, args=(client,), daemon=True).start()

    def _relay(self, client: socket.socket) -> None:
        with client, suppress(OSError), socket.create_connection((HOST, self._target)) as server:
            ends = {client, server}
            for end in ends:
                end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            with self._lock:
                self._sockets |= ends
            asked = threading.Event()
            answers = threading.Thread(
                target=self._pump, args=(server, client, False, asked), daemon=True
            )
            answers.start()
            self._pump(client, server, True, asked)
            answers.join()
            with self._lock:
                self._sockets -= ends

    def _pump(
        self, source: socket.socket, sink: socket.socket, outbound: bool, asked: threading.Event
    ) -> None:
        with suppress(OSError):
            while chunk := source.recv(_CHUNK):
                allowed = self._admit(len(chunk), outbound, asked)
                sink.sendall(chunk[:allowed])
                if allowed < len(chunk) and self._cut:
                    break
        _shut(source)
        _shut(sink)

    def _admit(self, size: int, outbound: bool, asked: threading.Event) -> int:
        """Counts a chunk, and returns how many of its bytes may pass."""
        with self._lock:
            if self._budget is not None:
                size = max(0, min(size, self._budget - self.total))
            if outbound:
                self.sent += size
                asked.set()
            else:
                self.received += size
                self.round_trips += asked.is_set()
                asked.clear()
            return size


def _shut(end: socket.socket) -> None:
    with suppress(OSError):
        end.shutdown(socket.SHUT_RDWR)
