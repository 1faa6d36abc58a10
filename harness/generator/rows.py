"""The rows of each side. A row follows from its number alone, so a case can lose any of them."""

from dataclasses import dataclass
from random import Random

from harness.generator.case import Case, Row
from harness.generator.filters import OWNERS
from harness.generator.parts import Part
from harness.generator.scalars import POOLS, SERIES
from harness.generator.storages import ZONES
from harness.generator.vectors import spell

ANCHOR = 999
"""The number of a row that is alike on both sides, for SET DEFAULT to point at."""

_NEWCOMER = 1200
_UNUSED = 2000
"""Added to a row's number, it gives a value that no row starts with."""

_GROUP = 3
"""Unique values move among this many neighbours, which share a zone."""
_MOVES = ((1, 0, 2), (1, 2, 0), (1, 2, _UNUSED), (_UNUSED, 0, 1), (_UNUSED, 1, 2))


@dataclass(frozen=True)
class Rows:
    """Draws the rows of a case. With `spelt_for`, any side's are written for that side's types."""

    case: Case
    spelt_for: str | None = None

    def of(self, side: str) -> list[Row]:
        """The rows that a side starts with."""
        t = self.case.traits
        numbers = [n for n in t.rows if self._fate(n) != f"not {side}"]
        numbers += [ANCHOR] if "SET DEFAULT" in (t.child_deletes, t.child_updates) else []
        rows = {n: self.row(side, n) for n in numbers}
        # A remote row that the local relation could not show has no place to go.
        rows = {n: r for n, r in rows.items() if side == "local" or self.case.shows("local", r)}
        for number, row in rows.items() if t.tree else ():
            parent = self._random(number, "parent", side).randrange(-1, number)
            row["parent"] = rows[parent][t.tree or ""] if parent in rows else None
        return list(rows.values())

    def newcomer(self, side: str) -> Row:
        """A row for another session to insert: if it can be told apart, a missing one."""
        t = self.case.traits
        can_tell = t.key in ("primary", "composite") or t.race_timing == "meanwhile"
        missing = [n for n in t.rows if self._fate(n) == f"not {side}" and can_tell]
        row = self.row(side, missing[0] if missing else _NEWCOMER) | {"label": "mine"}
        return row if self.case.shows("local", row) else self.row(side, _NEWCOMER + 6)

    def row(self, side: str, number: int) -> Row:
        """One row, without a parent."""
        t, spelling = self.case.traits, self.spelt_for or side
        if t.key == "none" and number < ANCHOR and self._plain(number, "copy").random() < 0.3:
            content = number - number % _GROUP
        else:
            content = number

        def drawn(column: str) -> Random:
            return self._random(content, column, side)

        def differs(column: str) -> bool:
            return self._differs(content, column, side)

        label = "anchor" if number == ANCHOR else f"label {content % 7}"
        row: Row = {
            "id": self._id(side, number),
            "zone": str((number // _GROUP + differs("zone")) % len(ZONES)),
            "label": label.replace("label", "other") if differs("label") else label,
            "owner": drawn("owner").choice(OWNERS),
            "code": self._code(side, number),
            "parent": None,
            "ticket": str(self._serial(number + 1 + _UNUSED * differs("ticket"))),
            "note": f"{spelling} note",
            **{name: self._vector(side, content, part) for name, part in self.case.parts.items()},
        }
        if row["id"] is None:
            row["zone"] = str(number)
        for index, name in enumerate(t.others):
            value = drawn(name).choice((*POOLS[name].values, None))
            row[f"c{index}"] = value[spelling == "remote"] if isinstance(value, tuple) else value
        return {name: row[name] for name in self.case.written}

    def _id(self, side: str, number: int) -> str | None:
        t = self.case.traits
        if t.key == "nullable" and number in ZONES:
            return None
        series = SERIES[t.key_type]
        value = series.value(self._serial(number + 1) if t.sequence_is_key else number + 1)
        return value.upper() if series.folds and self._differs(number, "id", side) else value

    def _serial(self, count: int) -> int:
        """The value that the column's default gives when its sequence has counted so far."""
        sequence = self.case.traits.sequence
        return {"expression": count * 1024 + 7, "descending": -count}.get(sequence or "", count)

    def _code(self, side: str, number: int) -> str | None:
        t, place = self.case.traits, number % _GROUP
        series, group = SERIES[t.unique_type], self._plain(number - place, "move")
        if side == "remote" and number < ANCHOR and group.random() < t.churn:
            number += group.choice(_MOVES)[place] - place
        if t.unique == "nullable" and number != ANCHOR and number % 11 == 10:
            return None
        value = series.value(number + 1)
        folds = series.folds or t.unique == "lower"
        return value.upper() if folds and self._differs(number, "code", side) else value

    def _vector(self, side: str, number: int, part: Part) -> str | None:
        t, kind, spelling = self.case.traits, part.kind, self.spelt_for or side

        def drawn(aspect: str) -> Random:
            return self._random(number, aspect + part.salt, side)

        odd = drawn("position")
        if t.positionless and odd.random() < 0.25:
            return odd.choice((*kind.positionless, None))
        form = drawn("form").choice(kind.forms[: None if t.irregular else 1])
        random = drawn("v")
        if part.metric == "hamming":
            return f"{random.getrandbits(64):064b}"
        coordinates = [random.randint(-32, 32) * kind.step for _ in range(4)]
        coordinates[0] += kind.step * self._differs(number, f"nudge{part.salt}", side)
        drifts = self._plain(number, f"drift{part.salt}").random() < (
            0.5 if part.tolerance else 0.1
        )
        if spelling == "local" and drifts:
            coordinates[form.count("#") > 1] += kind.drift
        return spell((spelling == "remote" and kind.remote_form) or form, coordinates)

    def _fate(self, number: int) -> str:
        random = self._plain(number, "fate")
        if number >= ANCHOR or random.random() >= self.case.traits.churn:
            return "equal"
        return random.choice(("not local", "not remote", "changed", "changed", "changed"))

    def _differs(self, number: int, aspect: str, side: str) -> bool:
        changed = side == "remote" and self._fate(number) == "changed"
        return changed and self._plain(number, f"{aspect}?").random() < 0.3

    def _plain(self, number: int, aspect: str) -> Random:
        return Random(f"{self.case.traits.seed} {number} {aspect}")

    def _random(self, number: int, aspect: str, side: str) -> Random:
        """The same draws on both sides, unless the row differs in that aspect."""
        return self._plain(number, aspect + "'" * self._differs(number, aspect, side))
