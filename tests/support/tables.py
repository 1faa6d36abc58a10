"""The standard table `items`, whose two copies drift and differ in known rows."""

from typing import NamedTuple

from support.sides import Pair

ROWS = 300
TOLERANCE = 0.01
MISSING = [1, 2, 3, 4, 5]
MOVED = [11, 12]
RETITLED = [21, 22]
EXTRA = [301, 302, 303]


class Counts(NamedTuple):
    """How many differences there are of each kind."""

    missing: int = 0
    extra: int = 0
    changed: int = 0

    def under(self, key: str | None) -> "Counts":
        """These counts as they are with the argument `key`: keyless, a change is two rows."""
        if key == "":
            return Counts(self.missing + self.changed, self.extra + self.changed)
        return self


PLANTED = Counts(len(MISSING), len(EXTRA), len(MOVED) + len(RETITLED))


def point(number: str, dimensions: int | str = 8, drift: float = 0) -> str:
    """SQL for a `float8[]` in [-1, 1] that depends only on the integer expression `number`."""
    element = f"({number})::int8 * 20000 + axis"
    noise = f" + {drift}::float8 * hashint8(-({element}) * 31)" if drift else ""
    return f"""ARRAY(SELECT (hashint8({element}){noise}) / 2147483648::float8
                     FROM generate_series(1, {dimensions}) AS axis)"""


def source(is_local: bool, rows: int = ROWS, dimensions: int | str = 8, drift: float = 1e-6) -> str:
    """SQL for one side's `id`, `title` and coordinates `x`. Extra rows follow the last id."""
    if not is_local:
        return f"""SELECT id, 'item ' || id AS title, {point("id", dimensions)} AS x
                   FROM generate_series(1, {rows}) AS id OFFSET 0"""
    number = f"CASE WHEN id = ANY (ARRAY{MOVED}) THEN id + 10000000 ELSE id END"
    return f"""
        SELECT id, CASE WHEN id = ANY (ARRAY{RETITLED}) THEN 'old ' ELSE 'item ' END || id AS title,
               {point(number, dimensions, drift)} AS x
        FROM generate_series(1, {rows + len(EXTRA)}) AS id
        WHERE id <> ALL (ARRAY{MISSING}) OFFSET 0"""


def fill(
    pair: Pair,
    select: str = "id, title, x",
    into: str = "items",
    *,
    rows: int = ROWS,
    dimensions: int | str = 8,
    drift: float = 1e-6,
) -> None:
    """Fills a table on both sides with expressions over `source`."""
    for side in pair.local, pair.remote:
        rows_of_side = source(side is pair.local, rows, dimensions, drift)
        side.run(f"INSERT INTO {into} SELECT {select} FROM ({rows_of_side}) AS source")


def create(pair: Pair, local_type: str = "real[]", remote_type: str | None = None) -> None:
    """Creates an empty `items` on both sides."""
    for side, kind in (pair.local, local_type), (pair.remote, remote_type or local_type):
        side.run(f"CREATE TABLE items (id bigint PRIMARY KEY, title text, embedding {kind})")


def plant(pair: Pair, *, rows: int = ROWS, dimensions: int = 8, drift: float = 1e-6) -> None:
    """Creates and fills `items` on both sides, with `PLANTED` differences."""
    create(pair)
    fill(pair, rows=rows, dimensions=dimensions, drift=drift)
