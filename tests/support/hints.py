"""An application's table of which each side has filled its own copy, and readers of hints."""

import math
import re

import psycopg

from support.sides import Pair

ROWS = 400
LACKING = 5
"""The local side lacks the nodes up to this one."""

PARTS = "body WITHIN 1e-3; title WITHIN 1e-3"


def pasted(text: str | psycopg.Error) -> dict[str, str]:
    """The arguments that a hint gives."""
    hint = text if isinstance(text, str) else text.diag.message_hint or ""
    found = re.findall(r"\b(vector|ignore|key) => '((?:[^']|'')*)'", hint)
    return {name: value.replace("''", "'") for name, value in found}


def chunks(pair: Pair, *, own_ids: bool = True, **columns: tuple[str, str]) -> None:
    """Fills `items`. Each further column is a type and an expression of `n` and `drift`.

    Besides the rows that the local side lacks, it has another `text` in node 10, `body` in 11 and
    `title` in 12, and alone has node 0.
    """
    declared = "".join(f', "{name}" {kind}' for name, (kind, _) in columns.items())
    names = "".join(f', "{name}"' for name in columns)
    values = "".join(f", {value}" for _, value in columns.values())
    for side, is_local in (pair.local, True), (pair.remote, False):
        body, title = (
            f"""ARRAY(SELECT hashint4(100 * n + {start} + axis) / 2147483648.0
                             + drift * sin(n * axis) + ({is_local} AND n = {moved})::int
                      FROM generate_series(1, 16) AS axis)"""
            for start, moved in ((0, 11), (50, 12))
        )
        side.run(f"""
            CREATE TABLE items (id serial PRIMARY KEY, node_id text NOT NULL UNIQUE, text text,
                                body real[], title real[] {declared});
            INSERT INTO items (id, node_id, text, body, title {names})
            SELECT {"nextval('items_id_seq')" if own_ids else "n"}, 'node ' || n,
                   CASE WHEN {is_local} AND n = 10 THEN 'old' ELSE 'text ' || n END,
                   {body}, {title} {values}
            FROM generate_series(0, {ROWS}) AS n, (SELECT {1e-6 * is_local}::float8) AS d(drift)
            WHERE CASE WHEN {is_local} THEN n = 0 OR n > {LACKING} ELSE n > 0 END ORDER BY n;
            SELECT setval('items_id_seq', max(id)) FROM items""")


CREATED = ("timestamptz", "'2025-01-01'::timestamptz + (n + 1e9 * drift) * interval '1.001 s'")
SCORE = ("float8", "hashint4(n) / 2147483648.0 + drift * cos(n)")


def differing_nodes(pair: Pair) -> set[int]:
    """By brute force, the nodes that one side lacks or whose text or embeddings differ."""
    query = "SELECT substr(node_id, 6)::int, text, body, title FROM items"
    local, remote = ({n: row for n, *row in side.rows(query)} for side in (pair.local, pair.remote))
    return (local.keys() ^ remote.keys()) | {
        n
        for n in local.keys() & remote.keys()
        if local[n][0] != remote[n][0] or max(map(math.dist, local[n][1:], remote[n][1:])) > 1e-4
    }


PLANTED_NODES = {*range(LACKING + 1), 10, 11, 12}
