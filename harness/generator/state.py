"""All that a side holds, read where it is stored and never through the relation under test."""

from dataclasses import dataclass

from harness.generator.case import Case, Row
from harness.generator.rig import Session
from harness.generator.scalars import Pool


@dataclass(frozen=True)
class State:
    """The rows of `base`, `child` and `audit`, each sorted, and the sequence's last value."""

    base: list[Row]
    child: list[Row]
    audit: list[Row]
    sequence: int | None

    @classmethod
    def read(cls, session: Session, case: Case, side: str) -> "State":
        """What a session in the side's home sees."""
        t, local = case.traits, side == "local"

        def table(name: str, columns: dict[str, str]) -> list[Row]:
            # Unlike a cast to text, format() gives what the type's output function does.
            texts = (
                f"CASE WHEN {value} IS NOT NULL THEN format('%s', {value}) END AS {column}"
                for column, value in columns.items()
            )
            return sorted(session.read(f"SELECT {', '.join(texts)} FROM {name}"), key=repr)

        columns = {
            name: f"{name}::{kind.remote}" if isinstance(kind, Pool) and kind.wider else name
            for name, kind in case.columns.items()
        } | {name: part.read for name, part in case.parts.items()}
        child = {name: name for name in ("n", *case.unique.get(t.child or "", ()))}
        sequences = "SELECT last_value FROM pg_sequences WHERE schemaname = 'public'"
        return cls(
            table("base", columns),
            table("child", child) if local and t.child else [],
            table("audit", {"event": "event", "label": "label"}) if local and t.rules else [],
            session.read(sequences)[0]["last_value"] if local and t.sequence else None,
        )

    def has_rows_of(self, other: "State") -> bool:
        """Whether every row is the same. A sequence is not rolled back, and may differ."""
        return (self.base, self.child, self.audit) == (other.base, other.child, other.audit)
