"""A stock run reads each value as the native scan does, whatever its type and the settings."""

from contextlib import suppress

import psycopg
import pytest
from support.checks import ids
from support.methods import NATIVE, STOCK
from support.sides import Pair, only

LISTS = ["{1,2}", "{-0,2}", "{0,2.00}", "{0.1,1e20}", "{0.5,1e-7}", "{NaN,1}", "{1,NULL}", "{}"]
LISTS += ["[0:1]={1,2}", "{{1,2}}", "{9007199254740993,1}", "{9007199254740992,1}"]


@only(18)
@pytest.mark.parametrize(
    "types",
    [
        ("real[]", "float8[]"),
        ("numeric[]", "float8[]"),
        ("int8[]", "numeric[]"),
        ("vector", "vector"),
        ("halfvec", "numeric[]"),
        ("sparsevec", "real[]"),
        ("numeric[]", "sparsevec"),
    ],
    ids=" against ".join,
)
def test_vectors_of_two_types_are_equal_as_they_are_natively(
    pair: Pair, key: str | None, types: tuple[str, str]
) -> None:
    for side, kind in zip((pair.local, pair.remote), types, strict=True):
        side.run(
            f"CREATE DOMAIN stored AS {kind}; CREATE TABLE items (id int PRIMARY KEY, v stored)"
        )
        route = {"int8[]": "::numeric[]"}.get(kind, "" if "[" in kind else "::numeric[]::vector")
        for n, text in enumerate(LISTS):
            # Each side has those that its type holds, and two lists are each other's twins.
            with suppress(psycopg.DataError, psycopg.NotSupportedError):
                twin = {1: 2, 2: 1}.get(n, n) if side is pair.local else n
                side.run(f"INSERT INTO items VALUES (%s, %s{route}::{kind})", twin, text)
    native, stock = (
        sorted(method.diff(pair, tolerance=0, vector="v", key=key), key=str)
        for method in (NATIVE, STOCK)
    )
    assert stock == native
    assert not {0, 1, 2} & {row["data"]["id"] for row in stock}


def test_a_filter_keeps_its_settings_beside_values_that_need_others(
    pair: Pair, key: str | None
) -> None:
    pair.run("""
        CREATE TYPE mixed AS (at timestamptz, price money, rel regclass, x float8, b bytea);
        CREATE TABLE items (id int PRIMARY KEY, at timestamptz, m mixed, i interval, days date[],
                            r tstzrange, n inet, c "char");
        INSERT INTO items
        SELECT id, at, ROW(at, 1.5, 'items', 0.1 * id, '\\x01')::mixed, '1 mon -2 days',
               ARRAY[at::date], tstzrange(at, NULL), '1.2.3.4', 'x'
        FROM generate_series(1, 20) AS id, CAST('2020-02-01 16:00Z' AS timestamptz) AS at""")
    pair.remote.run("""UPDATE items SET m = ROW(NULL, NULL, NULL, NULL, NULL) WHERE id IN (3, 4);
                       UPDATE items SET m.x = (m).x + 1e-15 WHERE id = 20""")
    pair.local.run("""UPDATE items SET m = NULL WHERE id = 3;
                      SET TimeZone = 'Asia/Tokyo'; SET DateStyle = 'SQL, DMY';
                      SET IntervalStyle = iso_8601; SET extra_float_digits = -3""")
    # Only in Tokyo is it the second, and only in that style is it spelt so.
    options = {"tolerance": 0, "key": key, "filter": "at::date::text = '02/02/2020'"}
    found = STOCK.diff(pair, **options)
    assert ids(found, "changed" if key is None else "missing") == [3, 4, 20]
    assert sorted(found, key=str) == sorted(NATIVE.diff(pair, **options), key=str)
    assert pair.local.value("SHOW TimeZone") == "Asia/Tokyo"
