"""Runs of the client between two sides."""

from pathlib import Path

from harness import client
from support.sides import PATIENCE, Pair
from support.tables import TOLERANCE

WITHIN = f"--tolerance={TOLERANCE}"


def words(command: str, pair: Pair, *rest: str | Path) -> list[str | Path]:
    """The arguments of a run from the remote side to the local one."""
    return [command, pair.peer, pair.local.conninfo(pair.local.connection.info.user), *rest]


def run(command: str, pair: Pair, *rest: str | Path, **variables: str | Path) -> client.Answer:
    """Such a run, to its end."""
    return client.Answer.of(client.start(*words(command, pair, *rest), **variables), PATIENCE)


def assert_fails(answer: client.Answer, *naming: str) -> None:
    """Asserts that a run failed with no result, in words that include all of `naming`."""
    assert (answer.status, answer.out) == (2, ""), answer
    assert [word for word in naming if word not in answer.err] == [], answer.err
