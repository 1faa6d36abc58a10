"""`vector[]` and `halfvec[]`, whose distance is that of all their numbers in order."""

import pytest
from support.checks import agree, reconcile, refused
from support.hybrid import binary_size, traffic
from support.methods import LIVE, SKETCH, Method
from support.sides import Pair, both_protocols, only
from support.tables import Counts, point

pytestmark = [only(18), pytest.mark.repairs]

MOST_NUMBERS = 262_144


def create(
    pair: Pair,
    types: tuple[str, str] = ("vector(8)[]", "vector(8)[]"),
    count: str = "3",
    dimensions: int = 8,
    rows: int = 100,
    drift: float = 1e-6,
) -> Counts:
    """Two copies with planted differences. `count` is SQL for a row's number of tokens."""
    for side, kind in zip((pair.local, pair.remote), types, strict=True):
        token = point("id * 100 + n", dimensions, drift * (side is pair.local))
        member = "real[]" if kind == "real[]" else "vector"
        side.run(f"""
            CREATE TABLE items (id bigint PRIMARY KEY, tokens {kind});
            INSERT INTO items SELECT id, array_agg({token}::{member} ORDER BY n)
            FROM generate_series(1, {rows}) AS id, generate_series(1, {count}) AS n GROUP BY id""")
    pair.local.run("""DELETE FROM items WHERE id IN (1, 2);
                      UPDATE items SET tokens = tokens[2:] || tokens[:1] WHERE id = 3;
                      UPDATE items SET tokens = tokens[2:] WHERE id = 4""")
    pair.remote.run("DELETE FROM items WHERE id = 5")
    return Counts(2, 1, 2)


def load(pair: Pair, *pairs: tuple[str | None, str | None]) -> None:
    pair.run("CREATE TABLE items (id int PRIMARY KEY, tokens vector[])")
    for n, values in enumerate(pairs):
        for side, value in zip((pair.local, pair.remote), values, strict=True):
            side.run("INSERT INTO items VALUES (%s, %s)", n, value)


@pytest.mark.parametrize("metric", ["l2", "l1", "cosine"])
@pytest.mark.parametrize("count", ["3", "2 + id % 5"], ids=["even", "uneven"])
def test_token_embeddings_are_one_vector(
    method: Method, pair: Pair, key: str | None, metric: str, count: str
) -> None:
    counts = create(pair, count=count).under(key)
    reconcile(method, pair, counts, vector="tokens", metric=metric, key=key)


@pytest.mark.parametrize(
    "types",
    [
        ("halfvec[]", "halfvec(8)[]"),
        ("halfvec[]", "vector[]"),
        ("vector[]", "real[]"),
        ("real[]", "vector[]"),
    ],
    ids=" against ".join,
)
def test_types_of_the_same_shape_correspond(
    method: Method, pair: Pair, types: tuple[str, str]
) -> None:
    reconcile(method, pair, create(pair, types, drift=0), vector="tokens WITHIN 0.1")


def test_it_is_a_vector_only_when_named(method: Method, pair: Pair) -> None:
    counts = create(pair, drift=0)
    with refused("22023", naming=[method.argument("vector", "tokens")]):
        method.diff(pair)
    reconcile(method, pair, counts, tolerance=0)
    assert pair.local.contents() == pair.remote.contents()


@pytest.mark.parametrize("tolerance", [0, 0.01])
def test_ragged_and_null_members_belong_to_the_value(
    method: Method, pair: Pair, key: str | None, tolerance: float
) -> None:
    values = [
        '{"[1,2]","[3,4]"}',
        '{"[1,2,3,4]"}',
        '{"[1]","[2,3,4]"}',
        '{"[1,2,3]","[4]"}',
        '{{"[1,2]"},{"[3,4]"}}',
        '{{"[1]","[2,3]"},{"[4]",NULL}}',
        '{"[1,2]",NULL,"[3,4]"}',
        '{"[1,2]","[3,4]",NULL}',
        "{NULL}",
        "{NULL,NULL}",
        "{}",
        None,
    ]
    load(pair, *zip(values, values, strict=True), *zip(values[1:], values[:-1], strict=True))
    counts = Counts(changed=len(values) - 1).under(key)
    reconcile(method, pair, counts, vector="tokens", tolerance=tolerance, key=key)
    rounded = (
        r"SELECT id, regexp_replace(tokens::text, '[-+.e\d]+', '#', 'g') FROM items ORDER BY id"
    )
    assert pair.local.rows(rounded) == pair.remote.rows(rounded)


def test_a_ragged_array_drifts_and_one_with_a_null_does_not(method: Method, pair: Pair) -> None:
    load(
        pair,
        ('{"[1]","[2,3]"}', '{"[1]","[2,3.00001]"}'),
        ('{NULL,"[2,3]"}', '{NULL,"[2,3.00001]"}'),
    )
    (changed,) = agree(method, pair, Counts(changed=1), vector="tokens")
    assert changed.key == {"id": 1}


def test_lower_bounds_are_compared_only_at_tolerance_0(method: Method, pair: Pair) -> None:
    load(pair, ('{"[1,2]","[3,4]"}', '[0:1]={"[1,2]","[3,4]"}'), ("{NULL}", "[0:0]={NULL}"))
    agree(method, pair, Counts(), vector="tokens")
    reconcile(method, pair, Counts(changed=2), vector="tokens", tolerance=0)
    assert pair.local.contents() == pair.remote.contents()


@both_protocols
def test_a_live_run_copies_lower_bounds_at_any_tolerance(pair: Pair) -> None:
    load(pair, (None, '[0:1]={"[1,2]","[3,4]"}'), (None, '[5:6]={"[1]",NULL}'))
    reconcile(LIVE, pair, Counts(changed=2), vector="tokens")
    assert pair.local.contents() == pair.remote.contents()


@pytest.mark.parametrize("array_side", ["local", "remote"])
@both_protocols
def test_lower_bounds_pass_to_and_from_an_array_of_numbers(pair: Pair, array_side: str) -> None:
    for name, side in ("local", pair.local), ("remote", pair.remote):
        kind = "real[]" if name == array_side else "vector[]"
        side.run(f"CREATE TABLE items (id int PRIMARY KEY, tokens {kind})")
    values = ["[0:1][1:2]={{1,2},{3,4}}", '[0:1]={"[1,2]","[3,4]"}']
    ours, theirs = values if array_side == "local" else values[::-1]
    pair.remote.run("INSERT INTO items VALUES (1, %s)", theirs)
    reconcile(LIVE, pair, Counts(missing=1), vector="tokens")
    assert pair.local.value("SELECT tokens::text FROM items") == ours


@pytest.mark.parametrize("value", ['{"[1]","[2,3]"}', "{NULL,NULL}"])
@both_protocols
def test_an_array_of_numbers_cannot_take_a_ragged_one(pair: Pair, value: str) -> None:
    load(pair, (None, value))
    pair.local.run("ALTER TABLE items ALTER tokens TYPE real[] USING NULL")
    with refused("42804", naming=["real[]"]):
        LIVE.repair(pair, vector="tokens")


@both_protocols
def test_data_shows_a_list_for_each_member(pair: Pair) -> None:
    load(pair, (None, '{"[1,2]","[3,4]"}'), (None, '{"[1]",NULL,"[2,3.5]"}'))
    shown = {row["key"]["id"]: row["data"]["tokens"] for row in LIVE.diff(pair, vector="tokens")}
    assert shown == {0: [[1, 2], [3, 4]], 1: [[1], None, [2, 3.5]]}


def test_a_live_run_costs_about_the_rows_that_differ(pair: Pair) -> None:
    counts = create(pair, ("vector[]", "vector[]"), count="32", dimensions=128, rows=40)
    differing = binary_size(pair.remote, "id <= 4")
    assert traffic(reconcile(LIVE, pair, counts, vector="tokens")) <= 1.5 * differing


@pytest.mark.parametrize(
    "value",
    [
        "array_fill(array_fill(1, '{{256}}')::vector, '{{{0}}}')",
        "array_fill(1::real, '{{{0},256}}')",
    ],
    ids=["vector[]", "real[]"],
)
def test_the_limits_are_on_all_the_numbers(method: Method, pair: Pair, value: str) -> None:
    most = MOST_NUMBERS // 256
    pair.run(f"CREATE TABLE items AS SELECT 1 AS id, {value.format(most)} AS tokens")
    pair.local.run("TRUNCATE items")
    options = {"vector": "tokens WITHIN 0", "key": "id", "capacity": 1}
    assert method.repair(pair, **options)["inserted"] == 1
    assert pair.local.contents() == pair.remote.contents()
    loose = options | {"vector": "tokens WITHIN 0.01"}
    assert LIVE.diff(pair, **loose) == []
    with refused("54000", naming=["16000"]):
        SKETCH.diff(pair, **loose)
    pair.remote.run(f"UPDATE items SET tokens = {value.format(most + 1)}")
    with refused("54000", naming=[str(MOST_NUMBERS)]):
        method.diff(pair, **options)
