"""Changes that a careless sum or hash in stock SQL would miss, under many seeds."""

from psycopg import sql
from support.checks import agree
from support.methods import STOCK
from support.sides import Pair, invocation, only
from support.tables import TOLERANCE, Counts, point

SEEDS, BATCH = 1000, 100
STEP = f"array_fill({1.05 * TOLERANCE / 4}, ARRAY[16])::vector"
"""Has a length of 1.05 tolerances."""
CHANGES = {
    1: f"embedding = embedding + {STEP}",
    2: "embedding = (SELECT embedding FROM drifted WHERE id = 3)",
    3: "embedding = (SELECT embedding FROM drifted WHERE id = 2)",
    4: f"embedding = embedding + {STEP}",
    5: f"embedding = embedding - {STEP}",
    6: f"n = {2**32}",
    7: "amount = -amount",
}


@only(18)
def test_no_seed_misses_a_change(pair: Pair) -> None:
    for side in pair.local, pair.remote:
        side.run(f"""
            CREATE TABLE items (id int PRIMARY KEY, n bigint, amount numeric, embedding vector(16));
            INSERT INTO items SELECT id, 1, 12.5, {point("id", 16, 1e-7 * (side is pair.local))}
            FROM generate_series(1, 200) AS id""")
    pair.local.run("CREATE TABLE drifted AS TABLE items")
    for row, change in CHANGES.items():
        pair.local.run(f"UPDATE items SET {change} WHERE id = {row}")
    agree(STOCK, pair, Counts(changed=len(CHANGES)))

    call = invocation("diff", pair.peer, "items", TOLERANCE, seed=sql.SQL("seed"))
    for first in range(0, SEEDS, BATCH):
        found = pair.local.rows(f"""
            SELECT seed, ARRAY(SELECT (key ->> 'id')::int FROM {call} ORDER BY 1)
            FROM generate_series({first}, {first + BATCH - 1}) AS seed""")
        assert found == [(seed, list(CHANGES)) for seed in range(first, first + BATCH)]
        assert pair.local.one("last_run")["details"]["protocol"] == "stock"
