"""A table `items` with several parts that all drift, as hybrid search has."""

from typing import Any

from support.methods import STOCK
from support.sides import Pair, Record, Side
from support.tables import point

ROWS = 500
PARTS = (
    "embedding; title_embedding WITHIN 1e-4 cosine; score WITHIN 1e-6; lon, lat WITHIN 25 sphere"
)
COLUMNS = """id bigint PRIMARY KEY, title text, embedding real[], title_embedding real[],
             score float8, lon float8, lat float8"""

MOVES = {
    "embedding": "embedding[1] = embedding[1] + 0.05",
    "title_embedding": "title_embedding = title_embedding[2:] || title_embedding[1]",
    "score": "score = score + 5e-6",
    "lon, lat": "lon = lon + 0.001, lat = lat + 0.001",
}
"""Each takes a part beyond its own tolerance, and the score to within every other part's."""


def values(drifts: bool) -> str:
    """SQL for the columns after `id`. Each part drifts by about a thousandth of its tolerance."""
    drift = 1e-6 * drifts
    return f"""'item ' || id, {point("id", 16, drift)}::real[],
               {point("id + 5000000", 8, drift)}::real[], id / 7.0 + {drift} * sin(id) / 1000,
               id % 300 - 150 + {drift} / 5, id % 120 - 60.0"""


def create(pair: Pair, rows: int = ROWS) -> None:
    """Both copies, which drift in every part of every row and differ in none."""
    for side in pair.local, pair.remote:
        side.run(f"""
            CREATE TABLE items ({COLUMNS});
            INSERT INTO items SELECT id, {values(side is pair.local)}
            FROM generate_series(1, {rows}) AS id""")


def move(side: Side, row: int, *parts: str) -> None:
    """Takes these parts of a row beyond their tolerances."""
    side.run(f"UPDATE items SET {', '.join(MOVES[part] for part in parts)} WHERE id = {row}")


def changed_columns(differences: list[Record]) -> dict[int, list[str]]:
    """The `columns` of each changed row, by its id."""
    return {row["key"]["id"]: row["columns"] for row in differences if row["kind"] == "changed"}


def binary_size(side: Side, condition: str = "true", rel: str = "items") -> int:
    """The bytes of some rows in the binary format of COPY."""
    query = f"COPY (SELECT * FROM {rel} WHERE {condition}) TO STDOUT (FORMAT binary)"
    with side.connection.cursor().copy(query) as copy:
        return sum(map(len, copy))


def traffic(report: dict[str, Any]) -> int:
    """The bytes of a run, both ways."""
    return int(report["bytes_sent"] + report["bytes_received"])


def traffic_for_rows(pair: Pair, report: Record, **options: Any) -> int:
    """The bytes of a repair that bear on how its rows travel.

    In stock SQL that leaves out the queries, and what the tables cost now that they are equal.
    """
    if report["details"]["protocol"] == "native":
        return traffic(report)
    received = report["bytes_received"] - STOCK.repair(pair, **options)["bytes_received"]
    # PostgreSQL's own base64 ends a line after 76 characters.
    return int(received * 76 // 77)
