"""The kinds of relation that a side may compare. All the rows under one are in a table `base`."""

from dataclasses import dataclass
from typing import Literal

ZONES = (0, 1, 2)
"""The values of the column `zone`, by which tables are partitioned."""


@dataclass(frozen=True)
class Storage:
    """`surface` is what a call names, and it shows the rows of `zones`.

    Under `foreign` and `shards`, `base` is on another server: behind one foreign table, or behind
    one for each partition. There it is row security that hides the other zones.
    """

    surface: Literal["table", "partition", "view", "materialized", "foreign", "shards"]
    partitioned: bool = False
    zones: tuple[int, ...] = ZONES

    @property
    def elsewhere(self) -> bool:
        """Whether the rows are on a shard."""
        return self.surface in ("foreign", "shards")

    @property
    def secured(self) -> bool:
        """Whether a shard's row security hides rows."""
        return self.elsewhere and self.zones != ZONES

    @property
    def relation(self) -> str:
        """The name to give in a call."""
        return {"table": "base", "partition": "base_0"}.get(self.surface, "shown")


STORAGES = {
    "table": Storage("table"),
    "partitioned": Storage("table", partitioned=True),
    "partition": Storage("partition", partitioned=True, zones=(0,)),
    "view": Storage("view"),
    "view of some rows": Storage("view", zones=(0, 1)),
    "view of partitions": Storage("view", partitioned=True),
    "materialized view": Storage("materialized"),
    "foreign": Storage("foreign"),
    "foreign, partitioned there": Storage("foreign", partitioned=True),
    "foreign, secured there": Storage("foreign", zones=(0, 1)),
    "shards": Storage("shards", partitioned=True),
}
