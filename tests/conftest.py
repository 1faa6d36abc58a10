"""Fixtures. Select a major version with `-k pg15`, and a method with `-k sketch` or `-k live`."""

from collections.abc import Iterator
from contextlib import ExitStack, closing

import pytest
from support.cluster import Cluster
from support.databases import Databases
from support.methods import LIVE, SKETCH, Method
from support.sides import Pair, Side
from support.tables import plant

from harness.proxy import Proxy


def pytest_make_parametrize_id(val: object, argname: str) -> str | None:
    if argname == "key":
        return "keyed" if val is None else "keyless"
    return f"pg{val}" if argname.endswith("major") else None


@pytest.fixture(scope="session")
def cluster() -> Iterator[Cluster]:
    with ExitStack() as stack:
        yield Cluster(stack)


@pytest.fixture(autouse=True)
def no_backend_crashes(cluster: Cluster) -> Iterator[None]:
    yield
    assert cluster.crashes() == []


@pytest.fixture(params=[15, 18])
def major(request: pytest.FixtureRequest) -> int:
    return int(request.param)


@pytest.fixture(params=[SKETCH, LIVE], ids=["sketch", "live"])
def method(request: pytest.FixtureRequest) -> Method:
    chosen: Method = request.param
    return chosen


@pytest.fixture(params=[None, ""])
def key(request: pytest.FixtureRequest) -> str | None:
    """The argument `key`: the table's own, or none."""
    chosen: str | None = request.param
    return chosen


@pytest.fixture
def local(cluster: Cluster, major: int) -> Iterator[Side]:
    with closing(cluster.side(major, "local")) as side:
        yield side


@pytest.fixture
def remote(cluster: Cluster, major: int) -> Iterator[Side]:
    with closing(cluster.side(major, "remote")) as side:
        yield side


@pytest.fixture
def pair(local: Side, remote: Side) -> Pair:
    """Two sides with no tables."""
    return Pair.of(local, remote)


@pytest.fixture
def items(pair: Pair) -> Pair:
    """Two sides with the standard table `items`."""
    plant(pair)
    return pair


@pytest.fixture
def proxy(remote: Side) -> Iterator[Proxy]:
    with Proxy(remote.server.port) as relay:
        yield relay


@pytest.fixture
def databases() -> Iterator[Databases]:
    with ExitStack() as stack:
        yield Databases(stack)
