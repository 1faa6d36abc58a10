"""Real data that is unlike embeddings: many points in two dimensions, and bit strings."""

import pytest
from support import real_data
from support.checks import agree, reconcile
from support.methods import LIVE, Method
from support.real_data import HUNDRED_KEYLESS, keyed_by
from support.sides import Pair, both_protocols, only

CAPACITY = {"capacity": 200}
"""Twice the differences. The rest is for the pairs that drift splits."""


@only(18)
@pytest.mark.parametrize("metric", ["l1", "l2"])
@pytest.mark.sql_only
def test_cities(pair: Pair, method: Method, key: str | None, metric: str) -> None:
    options = real_data.cities(pair, HUNDRED_KEYLESS) | keyed_by(key, ignore="id")
    options = options | CAPACITY | {"metric": metric, "tolerance": 0.001}
    # The repair does not depend on the metric, and checking it takes long.
    check = reconcile if metric == "l2" else agree
    with pair.local.connection.transaction(force_rollback=True):
        check(method, pair, None, **options)


@only(15)
@pytest.mark.sql_only
def test_hashes_with_a_few_flipped_bits(pair: Pair, method: Method, key: str | None) -> None:
    options = real_data.hashes(pair, "flips", HUNDRED_KEYLESS) | keyed_by(key) | {"tolerance": 11}
    options = options | CAPACITY
    with pair.local.connection.transaction(force_rollback=True):
        reconcile(method, pair, None, **options)


@only(15)
@both_protocols
def test_hashes_of_recompressed_images(pair: Pair, key: str | None) -> None:
    options = real_data.hashes(pair, "jpeg", HUNDRED_KEYLESS) | keyed_by(key)
    agree(LIVE, pair, None, tolerance=11, **options)
