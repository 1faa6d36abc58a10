"""Real data that is unlike embeddings: many points in two dimensions, and bit strings."""

import psycopg
import pytest
from support import real_data
from support.checks import advice, agree, reconcile
from support.methods import LIVE, SKETCH, Method
from support.real_data import HUNDRED_KEYLESS, Options, keyed_by
from support.sides import Pair, both_protocols, only


def with_enough_capacity(method: Method, pair: Pair, options: Options) -> Options:
    """The options with a capacity of 200, or with the one that its refusal suggests."""
    options = options | {"capacity": 200}
    if method is SKETCH:
        try:
            method.diff(pair, **options)
        except (psycopg.errors.ProgramLimitExceeded, psycopg.errors.DataException) as refusal:
            options["capacity"] = advice(refusal)["capacity"]
    return options


@only(18)
@pytest.mark.parametrize("metric", ["l1", "l2"])
@pytest.mark.sql_only
def test_cities(pair: Pair, method: Method, key: str | None, metric: str) -> None:
    options = real_data.cities(pair, HUNDRED_KEYLESS) | keyed_by(key, ignore="id")
    options = with_enough_capacity(method, pair, options | {"metric": metric, "tolerance": 0.001})
    # The repair does not depend on the metric, and checking it takes long.
    check = reconcile if metric == "l2" else agree
    with pair.local.connection.transaction(force_rollback=True):
        check(method, pair, None, **options)


@only(15)
@pytest.mark.sql_only
def test_hashes_with_a_few_flipped_bits(pair: Pair, method: Method, key: str | None) -> None:
    options = real_data.hashes(pair, "flips", HUNDRED_KEYLESS) | keyed_by(key) | {"tolerance": 11}
    options = with_enough_capacity(method, pair, options)
    with pair.local.connection.transaction(force_rollback=True):
        reconcile(method, pair, None, **options)


@only(15)
@both_protocols
def test_hashes_of_recompressed_images(pair: Pair, key: str | None) -> None:
    options = real_data.hashes(pair, "jpeg", HUNDRED_KEYLESS) | keyed_by(key)
    agree(LIVE, pair, None, tolerance=11, **options)
