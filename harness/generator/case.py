"""The columns that some traits give a table, and the arguments of the calls that compare it."""

from dataclasses import dataclass
from functools import cached_property

from harness.generator.filters import FILTERS
from harness.generator.parts import Part, parts
from harness.generator.scalars import INTEGER, POOLS, SERIES, TEXT, Scalar
from harness.generator.traits import Traits

Row = dict[str, str | None]
"""Each column's value as text."""

SIDES = ("local", "remote")


@dataclass(frozen=True)
class Case:
    """Columns are named for their part: `id`, `code`, `parent`, `ticket`, `v`, `v1`, `c0`..."""

    traits: Traits

    @cached_property
    def columns(self) -> dict[str, Scalar]:
        """Every column's type."""
        t = self.traits
        columns = {
            "id": SERIES[t.key_type] if t.key != "none" else None,
            "zone": INTEGER,
            "label": TEXT,
            "owner": TEXT if t.filter else None,
            "code": SERIES[t.unique_type] if t.unique else None,
            "parent": SERIES[t.key_type if t.tree == "id" else t.unique_type] if t.tree else None,
            "ticket": INTEGER if self.serial == "ticket" else None,
            **{f"c{index}": POOLS[name] for index, name in enumerate(t.others)},
            "size": INTEGER if t.generated else None,
            "note": TEXT if t.ignored else None,
            **{name: Scalar(p.kind.local, p.kind.remote) for name, p in self.parts.items()},
        }
        return {name: kind for name, kind in columns.items() if kind}

    @property
    def written(self) -> list[str]:
        """The columns that an INSERT may name."""
        return [name for name in self.columns if name != "size"]

    @cached_property
    def key(self) -> tuple[str, ...]:
        if self.traits.key in ("none", "unindexed"):
            return () if self.traits.key == "none" else ("id",)
        return self._indexed("id") if self.traits.key == "primary" else ("zone", "id")

    @cached_property
    def compared(self) -> list[str]:
        """The columns outside the key that can differ."""
        left_out = {"note", *(self.key or ["ticket"])}
        return [name for name in self.columns if name not in left_out]

    @cached_property
    def unique(self) -> dict[str, tuple[str, ...]]:
        """The columns of the local unique indexes on `id` and on `code`, where there are any."""
        indexes = {"id": self.key} if self.traits.key not in ("none", "unindexed") else {}
        return indexes | ({"code": self._indexed("code")} if self.traits.unique else {})

    @property
    def serial(self) -> str | None:
        """The column that has a sequence behind it."""
        return self.traits.sequence and ("id" if self.traits.sequence_is_key else "ticket")

    @cached_property
    def parts(self) -> dict[str, Part]:
        """The columns that drift, in order."""
        return {part.column: part for part in parts(self.traits)}

    @property
    def always_written(self) -> list[str]:
        """The columns that a repair writes whenever it writes the row."""
        marked = [name for name, part in self.parts.items() if part.copy]
        marked += ["note"] if self.traits.ignored_as == "COPY" else []
        return [] if self.traits.sketch else marked

    @property
    def never_written(self) -> list[str]:
        """The columns that an insert leaves to their default."""
        t = self.traits
        return ["note"] if t.ignored and (t.sketch or t.ignored_as == "LOCAL") else []

    @property
    def capacity(self) -> int:
        """Unless it is meant to be small, room for each row to move, twice over."""
        return 2 if self.traits.small_sketch else 4 * len(self.traits.rows) + 20

    @property
    def filter(self) -> dict[str, object]:
        """The argument that decoding repeats."""
        return {"filter": FILTERS[self.traits.filter].sql} if self.traits.filter else {}

    @property
    def description(self) -> dict[str, object]:
        """The arguments that a live run and `sketch_table` share."""
        t, first = self.traits, self.parts.get("v")
        arguments: dict[str, object] = {"tolerance": 0}
        if first:
            arguments = {"vector": "; ".join(part.clause for part in self.parts.values())}
        if first and not first.within:
            arguments |= {"tolerance": first.tolerance, "metric": first.metric}
        if t.ignored:
            arguments["ignore"] = f"note {t.ignored_as or ''}".strip()
        if t.key != "primary" or (t.local, t.remote) != ("table", "table"):
            arguments["key"] = ", ".join(self.key)
        return arguments | self.filter

    @property
    def options(self) -> dict[str, object]:
        """The arguments that govern the repair."""
        names = ("inserts", "updates", "deletes", "dry_run", "max_changes", "max_fraction")
        return {name: getattr(self.traits, name) for name in names}

    def shows(self, side: str, row: Row) -> bool:
        """Whether a row of that side's `base` is in the relation that the call names."""
        return int(row["zone"] or 0) in self.traits.storage(side).zones

    def compares(self, side: str, row: Row) -> bool:
        """Whether it is shown, and passes the filter."""
        chosen = FILTERS.get(self.traits.filter or "")
        return self.shows(side, row) and (not chosen or row[chosen.column] in chosen.passing)

    def _indexed(self, column: str) -> tuple[str, ...]:
        return ("zone", column) if self.traits.storage("local").partitioned else (column,)
