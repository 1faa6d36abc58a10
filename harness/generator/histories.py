"""What happens to a tracked table before the call.

It is tracked while it holds the other side's rows, and gets its own by one of these. So a write
that tracking misses makes a run say "equal".
"""

from dataclasses import dataclass
from typing import Literal

Need = Literal["partitions", "index", "generated", "nothing generated", "enum"]


@dataclass(frozen=True)
class History:
    """A step is SQL, which the session `rival` runs if it begins with that word and a colon.

    {track} tracks {rel}, and {writes} gives `base` its own rows by the `way` that `past` has for
    that name. A step in angle brackets is one of `past`'s actions on the server.
    """

    steps: tuple[str, ...]
    keeps_up: bool = True
    """Whether the tracking is usable afterwards."""
    way: Literal["rows", "partitions", "merge", "upsert", "keys", "reload"] = "rows"
    needs: Need | None = None


_REFRESH = "SELECT recon.refresh()"
_DETACH = "ALTER TABLE base DETACH PARTITION base_1"
_CREATE = "CREATE TABLE base_1 PARTITION OF base FOR VALUES IN (1)"
_ATTACH = "ALTER TABLE base ATTACH PARTITION base_1 FOR VALUES IN (1)"


def _then(*steps: str) -> tuple[str, ...]:
    return ("{track}", *steps)


def _unseen(*steps: str, needs: Need | None = None) -> History:
    return History(_then(*steps), keeps_up=False, needs=needs)


def _unnoted(*steps: str) -> History:
    return History(_then(*steps, "{writes}"), keeps_up=False, way="reload", needs="partitions")


HISTORIES = {
    "writes": History(_then("{writes}")),
    "refreshed": History(_then("{writes}", _REFRESH)),
    "tracked last": History(("{writes}", "{track}")),
    "built by refresh": History(
        ("{track_later}", "rival: BEGIN; {writes}", _REFRESH, "rival: END")
    ),
    "merge": History(_then("{writes}"), way="merge"),
    "upsert": History(_then("{writes}"), way="upsert", needs="index"),
    "changed keys and moved rows": History(_then("{writes}"), way="keys"),
    "straight to partitions": History(_then("{writes}"), way="partitions", needs="partitions"),
    "copy": History(_then("DELETE FROM base", "<copy>")),
    "savepoints": History(
        _then("BEGIN; SAVEPOINT a; {writes}; SAVEPOINT b; DELETE FROM base; ROLLBACK TO b; END")
    ),
    "rollback": History(_then("BEGIN; {writes}", _REFRESH, "ROLLBACK", "{writes}")),
    "prepared": History(
        _then("BEGIN; {writes}; PREPARE TRANSACTION 'p'", _REFRESH, "COMMIT PREPARED 'p'")
    ),
    "older snapshot": History(
        ("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT", "rival: {writes}", "{track}", "END")
    ),
    "long transaction": History(_then("rival: BEGIN; {writes}", _REFRESH, "rival: END")),
    "overlapping refreshes": History(
        _then(
            "BEGIN ISOLATION LEVEL SERIALIZABLE; SELECT",
            f"rival: {{writes}}; {_REFRESH}",
            f"{_REFRESH}; END",
        )
    ),
    "as a replica": History(_then("SET LOCAL session_replication_role = replica; {writes}")),
    "logical replication": History(_then("<replicate>"), needs="index"),
    "crash": History(_then("{writes}", "<crash>")),
    "promotion": History(_then("{writes}", "<promote>")),
    "dump and restore": _unseen("{writes}", "<restore>"),
    "truncate": History(_then("TRUNCATE base", "{writes}"), keeps_up=False, way="reload"),
    "vacuum full": _unseen("{writes}", "VACUUM FULL base"),
    "disabled trigger": _unseen(
        "ALTER TABLE {rel} DISABLE TRIGGER ALL", "{writes}", "ALTER TABLE {rel} ENABLE TRIGGER ALL"
    ),
    "mended": History(_then("ALTER TABLE {rel} DISABLE TRIGGER ALL", "{writes}", _REFRESH)),
    "column added and dropped": _unseen(
        "ALTER TABLE base ADD spare int", "{writes}", "ALTER TABLE base DROP spare"
    ),
    "column renamed": _unseen(
        "ALTER TABLE base RENAME id TO spare",
        "ALTER TABLE base RENAME spare TO id",
        "{writes}",
    ),
    "column rewritten": _unseen(
        "{writes}",
        "ALTER TABLE base ALTER label TYPE text USING label || ''",
        needs="nothing generated",
    ),
    "generation expression": _unseen(
        "{writes}",
        "ALTER TABLE base ALTER size SET EXPRESSION AS (ascii(label) + length(label))",
        needs="generated",
    ),
    "enum label": _unseen(
        "ALTER TYPE mood RENAME VALUE 'calm' TO 'quiet'",
        _REFRESH,
        "ALTER TYPE mood RENAME VALUE 'quiet' TO 'calm'",
        "{writes}",
        needs="enum",
    ),
    "partition truncated": _unnoted("TRUNCATE base_1"),
    "partition dropped and created": _unnoted("DROP TABLE base_1", _CREATE),
    "partition detached and attached": _unnoted(_DETACH, "DELETE FROM base_1", _ATTACH),
}

SLOW = ("logical replication", "crash", "promotion", "dump and restore")
"""These take a second, and are drawn less often."""
