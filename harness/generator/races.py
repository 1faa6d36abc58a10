"""What another session does to a table while it is compared or repaired."""

from collections.abc import Callable
from dataclasses import dataclass

from harness.generator.storages import Storage

TIMINGS = {
    "pending": "it has not committed when the call starts, and does once the call waits or ends",
    "earlier": "it commits before the call, but after the caller's REPEATABLE READ snapshot",
    "meanwhile": "it commits while a live call waits for the peer",
}


@dataclass(frozen=True)
class Race:
    """In `sql`, {copy} is true of the rows that are loaded again, which need not be all.

    `fits` takes the side's storage, and whether anything else depends on its table.
    """

    sql: str
    fits: Callable[[Storage, bool], bool]
    writes: bool = False
    replaces_table: bool = False

    @property
    def reloads(self) -> bool:
        return "{copy}" in self.sql

    def can_be(self, timing: str, storage: Storage, is_remote: bool, sketch: bool) -> bool:
        """Whether it can have that timing."""
        if timing == "earlier":
            # The transactions of a peer and of a shard are not the caller's to begin.
            return not storage.elsewhere and (sketch or not is_remote)
        return timing == "pending" or (self.writes and not sketch and not is_remote)


def _stored(storage: Storage, _: bool) -> bool:
    return storage.surface != "materialized"


def _alone(storage: Storage, depended_on: bool) -> bool:
    return _stored(storage, depended_on) and not depended_on


def _partitioned(storage: Storage, depended_on: bool) -> bool:
    return storage.partitioned and not depended_on


def _reload(table: str) -> str:
    return f"""CREATE TEMP TABLE kept ON COMMIT DROP AS
            SELECT {{columns}} FROM {table} WHERE {{copy}};
        TRUNCATE {table}; INSERT INTO {table} ({{columns}}) TABLE kept"""


def _unless_refused(*statements: str) -> str:
    blocks = (
        f"\nBEGIN {statement};\nEXCEPTION WHEN integrity_constraint_violation THEN NULL; END;"
        for statement in statements
    )
    return f"SET CONSTRAINTS ALL IMMEDIATE; DO $do$ BEGIN {''.join(blocks)}\nEND $do$"


RACES = {
    "write": Race(
        _unless_refused(
            "UPDATE base SET label = 'mine' WHERE label IN ('label 1', 'other 2')",
            "DELETE FROM base WHERE label IN ('label 3', 'other 4')",
            "{insert}",
        ),
        _stored,
        writes=True,
    ),
    "reload": Race(_reload("base"), _alone),
    "reload a partition": Race(_reload("base_0"), _partitioned),
    "rewrite": Race(
        "ALTER TABLE base ADD filler float8 DEFAULT random(); ALTER TABLE base DROP filler", _stored
    ),
    "rename": Race(
        """CREATE TABLE fresh (LIKE base INCLUDING ALL);
        INSERT INTO fresh ({columns}) SELECT {columns} FROM base WHERE {copy};
        ALTER TABLE base RENAME TO stale; ALTER TABLE fresh RENAME TO base; DROP TABLE stale""",
        lambda storage, depended_on: (
            storage in (Storage("table"), Storage("foreign")) and not depended_on
        ),
        replaces_table=True,
    ),
    "exchange a partition": Race(
        """CREATE TABLE fresh (LIKE base INCLUDING ALL);
        INSERT INTO fresh ({columns}) SELECT {columns} FROM base_1 WHERE {copy};
        ALTER TABLE base DETACH PARTITION base_1; ALTER TABLE base_1 RENAME TO stale;
        ALTER TABLE fresh RENAME TO base_1;
        ALTER TABLE base ATTACH PARTITION base_1 FOR VALUES IN (1)""",
        _partitioned,
    ),
    "refresh": Race(
        "REFRESH MATERIALIZED VIEW shown", lambda storage, _: storage.surface == "materialized"
    ),
}
