"""Fixtures. `-k` selects a version by `pg15`, and a method by its id, such as `stock`."""

from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, closing

import pytest
from support.citus import Rig, started, wiped
from support.cluster import OLDEST_STOCK, Cluster
from support.databases import Databases
from support.methods import CLIENT, NATIVE, PUSH, SKETCH, STOCK, Method
from support.sides import Pair, Side
from support.tables import create, fill, plant
from support.tracking import Tracked

from harness import cache
from harness.citus import Citus
from harness.proxy import Proxy


def pytest_make_parametrize_id(val: object, argname: str) -> str | None:
    if argname == "key":
        return "keyed" if val is None else "keyless"
    return f"pg{val}" if argname.endswith("major") else None


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items: list[pytest.Item]) -> None:
    """To save time, a stock or push variant that runs on 18 is left out on 15, unless it is marked.

    Only the tests that are marked `repairs` run through a push.
    """
    names = {item.nodeid for item in items}

    def is_spare(item: pytest.Item) -> bool:
        given = item.callspec.params if hasattr(item, "callspec") else {}
        repairs = item.get_closest_marker("repairs")
        by_push = not repairs or repairs.kwargs.get("by_push", True)
        if given.get("method") is PUSH and not (repairs and by_push):
            return True
        if given.get("method") is CLIENT and (not by_push or item.get_closest_marker("sql_only")):
            return True
        is_stock = given.get("method") in (STOCK, PUSH, CLIENT) or given.get("protocol") == "stock"
        has_twin = given.get("major") == 15 and item.nodeid.replace("pg15", "pg18") in names
        return is_stock and has_twin and not item.get_closest_marker("every_major")

    items[:] = [item for item in items if not is_spare(item)]
    # Workers take files in this order. The few tests of installing compile for minutes, and would
    # leave the others idle if they came last.
    sizes = Counter(item.path for item in items)
    items.sort(key=lambda item: (item.path.name != "test_install.py", -sizes[item.path]))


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


@pytest.fixture(
    params=[SKETCH, NATIVE, STOCK, PUSH, CLIENT],
    ids=["sketch", "native", "stock", "push", "client"],
)
def method(request: pytest.FixtureRequest) -> Method:
    chosen: Method = request.param
    return chosen


@pytest.fixture(params=["native", "stock"])
def protocol(request: pytest.FixtureRequest, local: Side, remote: Side) -> str:
    """That of every live run that either side makes."""
    for side in local, remote:
        side.protocol = request.param
        side.run(f"SET recon.protocol = {side.protocol}")
    return str(request.param)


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


@pytest.fixture(params=["local", "remote"])
def tracked(request: pytest.FixtureRequest, pair: Pair) -> Tracked:
    """Two sides with no tables, and each in turn as the one that something happens to."""
    return Tracked(pair, request.param)


@pytest.fixture
def oldest(cluster: Cluster) -> Iterator[Side]:
    """The oldest server that can be a stock peer."""
    if not (cache.CACHE / f"pg{OLDEST_STOCK}").exists():
        pytest.skip(f"set-up needs micromamba to install PostgreSQL {OLDEST_STOCK}")
    with closing(cluster.side(OLDEST_STOCK, "remote")) as side:
        yield side


@pytest.fixture
def hosts(cluster: Cluster) -> Iterator[Pair]:
    """Two managed hosts, which cannot have the extension, with no tables."""
    with (
        closing(cluster.side(16, "target", cache.MANAGED)) as target,
        closing(cluster.side(16, "remote", cache.MANAGED)) as source,
    ):
        yield Pair.of(target, source)


@pytest.fixture
def planted(hosts: Pair) -> Pair:
    """Those with the standard table, of pgvector's type."""
    create(hosts, "vector(8)")
    fill(hosts)
    return hosts


@pytest.fixture
def proxy(remote: Side) -> Iterator[Proxy]:
    with Proxy(remote.server.port) as relay:
        yield relay


@pytest.fixture
def databases() -> Iterator[Databases]:
    with ExitStack() as stack:
        yield Databases(stack)


@pytest.fixture(scope="module")
def nodes() -> Iterator[Citus]:
    """A coordinator with two workers. Its tests are skipped unless there is a Citus."""
    yield from started(2)


@pytest.fixture(scope="module")
def single_node() -> Iterator[Citus]:
    yield from started(0)


@pytest.fixture
def rig(nodes: Citus, cluster: Cluster) -> Iterator[Rig]:
    with wiped(nodes) as coordinator, closing(cluster.side(18, "local")) as plain:
        yield Rig(coordinator, plain)
