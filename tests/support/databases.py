"""Databases of a test's own, for what a fresh schema cannot isolate."""

from contextlib import ExitStack, closing
from itertools import count

from harness.servers import Server
from support.cluster import EXTENSION
from support.sides import Side


class Databases:
    """Creates databases that are dropped when the test ends."""

    def __init__(self, stack: ExitStack) -> None:
        self._stack = stack
        self._numbers = count()

    def create(
        self, server: Server, extensions: tuple[str, ...] = (EXTENSION,), options: str = ""
    ) -> Side:
        """A connection to a new database. `options` are those of CREATE DATABASE."""
        name = f"own_{next(self._numbers)}"
        server.psql(f"CREATE DATABASE {name} TEMPLATE template0 {options}")
        self._stack.callback(server.psql, f"DROP DATABASE {name} WITH (FORCE)")
        side = self._stack.enter_context(closing(Side(server, name)))
        for extension in extensions:
            side.run(f"CREATE EXTENSION {extension}")
        return side
