"""Sketches and live runs behind one interface, so that one test covers both.

Options are the arguments of `recon.sync`, and `capacity`. `rel`, `tolerance` and `seed` have
defaults here.
"""

from abc import ABC, abstractmethod
from typing import Any

from psycopg import sql

from harness import client, layout, oracle
from harness.arguments import items
from support.sides import Notice, Pair, Record
from support.tables import TOLERANCE

_DEFAULTS: dict[str, Any] = {"rel": "items", "tolerance": TOLERANCE, "seed": 1}
_REPAIR = ("inserts", "updates", "deletes", "dry_run", "max_changes", "max_fraction")
_NOT_FOR_THE_ORACLE = ("seed", "capacity", *_REPAIR)


class Method(ABC):
    """One way to reconcile. Vectors arrive bit for bit if it is `exact`."""

    exact: bool
    _functions: tuple[str, str, str]

    def diff(self, pair: Pair, **options: Any) -> list[Record]:
        """The differences."""
        return self._call(pair, self._functions[0], _DEFAULTS | options)

    def missing(self, pair: Pair, **options: Any) -> list[Record]:
        """The missing rows, in the local table's row type."""
        return self._call(pair, self._functions[1], _DEFAULTS | options)

    def repair(self, pair: Pair, **options: Any) -> Record:
        """The report of a repair."""
        (report,) = self._call(pair, self._functions[2], _DEFAULTS | options)
        return report

    def name(self, argument: str) -> str:
        """What a message calls an argument."""
        return argument

    def argument(self, name: str, value: str) -> str:
        """A plain word for an argument, as a hint gives it."""
        return f"{name} => '{value}'"

    def truth(self, pair: Pair, **options: Any) -> list[oracle.Difference]:
        """What `diff` should return. Takes the oracle's `twin` too."""
        arguments = {k: v for k, v in (_DEFAULTS | options).items() if k not in _NOT_FOR_THE_ORACLE}
        connections = pair.local.connection, pair.remote.connection
        return oracle.differences(*connections, count_copies=not self.exact, **arguments)

    def _call(self, pair: Pair, function: str, options: dict[str, Any]) -> list[Record]:
        rel = options.pop("rel")
        options.pop("twin", None)
        source, arguments = self._prepare(pair, rel, options)
        target = sql.SQL(f"NULL::{rel}") if function == self._functions[1] else rel
        return pair.local.call(function, source, target, **arguments)

    @abstractmethod
    def _prepare(self, pair: Pair, rel: str, options: dict[str, Any]) -> tuple[str, dict[str, Any]]:
        """The first argument of the local call, and its named arguments."""


class _Sketch(Method):
    exact = False
    _functions = ("decode", "missing", "apply")

    def _prepare(self, pair: Pair, rel: str, options: dict[str, Any]) -> tuple[str, dict[str, Any]]:
        remote_rel = options.pop("remote_rel", rel)
        arguments = {name: options.pop(name) for name in _REPAIR if name in options}
        if "filter" in options:
            arguments["filter"] = options["filter"]
        if ignored := items(options.pop("ignore", None)):
            # The sketch is told of the remote columns, and decoding of those that only it has.
            remote = layout.columns(pair.remote.connection, remote_rel)
            for target, is_remote in (options, True), (arguments, False):
                chosen = [text for name, text in ignored.items() if (name in remote) == is_remote]
                target["ignore"] = ", ".join(chosen) or None
        return pair.remote.sketch(remote_rel, **options), arguments


class _Live(Method):
    exact = True
    _functions = ("diff", "fetch_missing", "sync")

    def __init__(self, protocol: str | None = None) -> None:
        self._protocol = protocol

    def _prepare(self, pair: Pair, rel: str, options: dict[str, Any]) -> tuple[str, dict[str, Any]]:
        options.pop("capacity", None)
        pair.local.protocol = self._protocol or pair.local.protocol
        return pair.peer, options


class _Push(_Live):
    """Repairs the local table by a call on the remote side, whose notices the local side gets."""

    def repair(self, pair: Pair, **options: Any) -> Record:
        options = _DEFAULTS | options
        rel = options.pop("rel")
        for unused in "capacity", "twin":
            options.pop(unused, None)
        if not pair.remote.column("SELECT 1 FROM pg_extension WHERE extname = 'dblink'"):
            # The next test's clean-up takes it away with the schema.
            pair.remote.server.psql("CREATE EXTENSION dblink", dbname=pair.remote.dbname)
        peer = pair.local.conninfo(pair.local.connection.info.user)
        heard = len(pair.remote.notices)
        try:
            source = options.pop("remote_rel", rel)
            return pair.remote.one("push", peer, source, remote_rel=rel, **options)
        finally:
            pair.local.notices += pair.remote.notices[heard:]


class _Client(_Live):
    """Compares and repairs by the command line, whose notices the local side gets."""

    def diff(self, pair: Pair, **options: Any) -> list[Record]:
        return self._run(pair, "diff", _DEFAULTS | options)

    def repair(self, pair: Pair, **options: Any) -> Record:
        (report,) = self._run(pair, "sync", _DEFAULTS | options)
        return report

    def name(self, argument: str) -> str:
        return f"--{argument.replace('_', '-')}"

    def argument(self, name: str, value: str) -> str:
        return f"{self.name(name)} {value}"

    def _run(self, pair: Pair, command: str, options: dict[str, Any]) -> list[Record]:
        for unused in "capacity", "twin":
            options.pop(unused, None)
        target = pair.local.conninfo(pair.local.connection.info.user)
        answer = client.call(command, pair.peer, target, options.pop("rel"), options)
        pair.local.notices += [Notice(*notice) for notice in answer.notices]
        return answer.records()


SKETCH: Method = _Sketch()
LIVE: Method = _Live()
"""Under the local side's protocol, which is `auto` until a fixture or one of these chooses."""
NATIVE: Method = _Live("native")
STOCK: Method = _Live("stock")
PUSH: Method = _Push()
CLIENT: Method = _Client()
