"""The choices that make a case. Every default is the plainest choice, which `shrink` tries."""

from dataclasses import MISSING, dataclass, fields, replace
from random import Random
from typing import Any, TypeVar

from harness.generator.filters import FILTERS
from harness.generator.histories import HISTORIES, SLOW
from harness.generator.races import RACES, TIMINGS
from harness.generator.scalars import ENUM, POOLS, SERIES
from harness.generator.storages import STORAGES, Storage
from harness.generator.vectors import VECTORS, Vector

T = TypeVar("T")

ACTIONS = ("NO ACTION", "RESTRICT", "CASCADE", "CASCADE", "SET NULL", "SET DEFAULT")
_KEYS = ("primary", "primary", "primary", "composite", "unindexed", "nullable", "none", "none")
_UNIQUE = ("nullable", "not null", "deferrable", "lower", "nulls not distinct", "checked")
_SEQUENCES = ("serial", "identity", "always", "expression", "descending")


@dataclass(frozen=True)
class Traits:
    """All that a case is made from. `rows` are numbers, from which each row's values follow."""

    seed: int
    major: int
    rows: tuple[int, ...]
    churn: float
    """The chance that a row differs."""

    sketch: bool = False
    small_sketch: bool = False
    stock: bool = False
    """Whether a live run is in stock SQL."""
    push: bool = False
    """Whether a live repair is called on the remote side, which pushes."""
    client: bool = False
    """Whether a live run is by the command line."""
    local: str = "table"
    remote: str = "table"
    ships_extensions: bool = False
    """Whether postgres_fdw is told that the shards have the extensions."""

    key: str = "primary"
    key_type: str = "int"
    others: tuple[str, ...] = ()
    generated: bool = False
    ignored: bool = False
    ignored_as: str | None = None
    """The word after the ignored column."""
    sequence: str | None = None
    sequence_is_key: bool = False
    filter: str | None = None

    vector: str | None = None
    metric: int = 0
    exact: bool = False
    within: bool = False
    more: tuple[str, ...] = ()
    """The types of the parts after the first."""
    copy: str | None = None
    """Which part ends in COPY: the `first` or the `last`."""
    irregular: bool = False
    """Whether vectors take all of their type's forms."""
    positionless: bool = False

    unique: str | None = None
    """The constraint on a column `code`, whose values move between rows."""
    unique_type: str = "int"
    child: str | None = None
    """The column that another table refers to."""
    child_deletes: str = "NO ACTION"
    child_updates: str = "NO ACTION"
    tree: str | None = None
    """The column that the table's own column `parent` refers to."""
    tree_deletes: str = "NO ACTION"
    tree_updates: str = "NO ACTION"
    deferred: bool = False
    rules: bool = False
    published: bool = False

    inserts: bool = True
    updates: bool = True
    deletes: bool = True
    dry_run: bool = False
    max_changes: int | None = None
    max_fraction: float = 1

    race: str | None = None
    race_is_remote: bool = False
    race_timing: str = "pending"
    race_loses_rows: bool = False
    race_meets_diff: bool = False

    tracked: str | None = None
    """The history of the local table, if it is tracked."""
    tracked_remote: str | None = None
    tracked_otherwise: bool = False
    """Whether the local tracking has a seed of its own."""

    def history(self, side: str) -> str | None:
        """That of `local` or `remote`."""
        return self.tracked if side == "local" else self.tracked_remote

    def storage(self, side: str) -> Storage:
        """That of `local` or `remote`."""
        return STORAGES[getattr(self, side)]

    @property
    def race_side(self) -> str:
        return "remote" if self.race_is_remote else "local"

    @property
    def vectors(self) -> list[Vector]:
        """The type of each part."""
        return [VECTORS[name] for name in (self.vector, *self.more) if name]

    def for_0_1_0(self) -> "Traits":
        """The traits, less those that release 0.1.0 does not accept."""
        vector = None if self.vector and VECTORS[self.vector].is_new else self.vector
        plain = {name: PLAIN[name] for name in ("within", "more", "copy", "ignored_as", "stock")}
        plain |= {name: PLAIN[name] for name in ("push", "client", "tracked", "tracked_remote")}
        return settle(replace(self, vector=vector, **plain))

    def unusual(self) -> dict[str, Any]:
        """The choices that are not the plainest."""
        chosen = {name: getattr(self, name) for name in PLAIN}
        return {name: value for name, value in chosen.items() if value != PLAIN[name]}


PLAIN: dict[str, Any] = {f.name: f.default for f in fields(Traits) if f.default is not MISSING}


def draw(seed: int, major: int, **pinned: Any) -> Traits:
    """The traits of a seed, but for those that are pinned."""
    random = Random(seed)

    def chance(probability: float) -> bool:
        return random.random() < probability

    def maybe(probability: float, *choices: T) -> T | None:
        return random.choice(choices) if chance(probability) else None

    # A wide case has more kinds of update than one statement holds, and can trip `max_fraction`.
    wide = chance(0.05)
    writable = [name for name, kind in STORAGES.items() if kind.surface != "materialized"]
    vectors = [name for name, kind in VECTORS.items() if kind.major in (None, major)]
    pools = [name for name in POOLS if name != ENUM]
    series = [
        name
        for name, kind in SERIES.items()
        if kind.major in (None, major) and kind.has_placeholder
    ]
    drawn = Traits(
        seed,
        major,
        rows=tuple(range(240 if wide else random.choice((1, 6, 12, 24, 24, 48)))),
        churn=0.9 if wide else random.choice((0.1, 0.3, 0.3, 0.7)),
        sketch=chance(0.45),
        small_sketch=chance(0.05),
        local=maybe(0.55, *writable) or "table",
        remote=maybe(0.4, *STORAGES) or "table",
        key=random.choice(_KEYS),
        key_type=maybe(0.6, *series, "citext", "citext") or "int",
        others=tuple(random.sample(pools, 9 if wide else random.randrange(4))),
        generated=chance(0.15),
        ignored=chance(0.3),
        sequence=maybe(0.3, *_SEQUENCES),
        sequence_is_key=chance(0.4),
        filter=maybe(0.35, *FILTERS),
        vector=maybe(0.65, *vectors),
        metric=random.randrange(2),
        exact=chance(0.2),
        within=chance(0.5),
        irregular=chance(0.5),
        positionless=chance(0.3),
        unique=maybe(0.5, *_UNIQUE, "nullable", "not null"),
        unique_type=maybe(0.7, *series) or "int",
        child=maybe(0.5, "id", "code", "code"),
        child_deletes=random.choice((*ACTIONS, "CASCADE", "SET NULL")),
        child_updates=random.choice((*ACTIONS, "CASCADE", "CASCADE")),
        tree=maybe(0.7 if wide else 0.4, "id", "id", "code"),
        tree_deletes=random.choice(ACTIONS),
        tree_updates=random.choice(ACTIONS),
        deferred=chance(0.2),
        rules=chance(0.12),
        published=chance(0.1),
        inserts=chance(0.9),
        updates=chance(0.9),
        deletes=chance(0.75),
        dry_run=chance(0.05),
        max_changes=maybe(0.08, 0, 3, 10),
        max_fraction=maybe(0.3, 0.1, 0.5) or 1,
        race=maybe(0.45, *RACES, "write", "write"),
        race_is_remote=chance(0.5),
        race_timing=random.choice((*TIMINGS, "pending")),
        race_loses_rows=chance(0.4),
        race_meets_diff=chance(0.2),
        ships_extensions=chance(0.6),
        ignored_as=maybe(0.7, "LOCAL", "COPY"),
        more=tuple(random.sample(vectors, random.choice((0, 0, 0, 1, 1, 3)))),
        copy=maybe(0.3, "first", "last"),
        stock=chance(0.5),
        push=chance(0.4),
        client=chance(0.3),
    )
    if chance(0.07):
        bare = [name for name, kind in SERIES.items() if not kind.has_placeholder]
        drawn = replace(drawn, unique_type=random.choice(bare))
    if chance(0.25):
        drawn = _with_tracking(drawn, random)
    return settle(replace(drawn, **pinned))


def _with_tracking(t: Traits, random: Random) -> Traits:
    """Tracks one side or both, and changes what would stand in the way."""
    histories = [name for name in HISTORIES for _ in range(1 if name in SLOW else 4)]
    changes: dict[str, Any] = {"sketch": False, "stock": False, "client": False}
    changes["tracked_otherwise"] = random.random() < 0.2
    changes |= {"key": "primary"} if t.key == "none" else {}
    changes |= {"filter": "zone"} if t.filter and not FILTERS[t.filter].is_immutable else {}
    for side in random.choice((["local"], ["remote"], ["local", "remote"], ["local", "remote"])):
        history = changes["tracked" if side == "local" else "tracked_remote"] = random.choice(
            histories
        )
        needs = HISTORIES[history].needs
        if needs == "partitions":
            changes[side] = "partitioned"
        elif t.storage(side).surface not in ("table", "partition"):
            changes[side] = "table"
        changes |= {"others": (*t.others, ENUM)} if needs == "enum" else {}
        changes |= {"generated": True} if needs == "generated" else {}
    return replace(t, **changes)


def settle(traits: Traits) -> Traits:
    """The traits, less those that PostgreSQL would refuse or that would have no effect."""
    while True:
        unfit = {name: PLAIN[name] for name, fits in _fitting(traits).items() if not fits}
        settled = replace(traits, **unfit)
        if settled == traits:
            return traits
        traits = settled


def _fitting(t: Traits) -> dict[str, object]:
    local, remote = t.storage("local"), t.storage("remote")
    keyed, indexed = t.key != "none", t.key in ("primary", "composite")
    vector = VECTORS[t.vector] if t.vector else None
    referable = {"id": indexed, "code": keyed and t.unique not in (None, "deferrable", "lower")}
    # Without a key, a serial column is left out only where both sides can see that it is one.
    plainly_serial = local.surface == remote.surface == "table" and t.sequence != "expression"
    race, raced = RACES.get(t.race or ""), t.storage(t.race_side)
    depended_on = not t.race_is_remote and (t.child or t.tree or t.rules or t.published)
    return {
        "small_sketch": t.sketch,
        "stock": not t.sketch,
        # The other timings rest on the repaired side's being the caller.
        "push": not t.sketch and t.race_timing == "pending",
        "client": not t.sketch and t.race_timing == "pending",
        "ships_extensions": local.elsewhere or remote.elsewhere,
        # Only an index says that two spellings are one key.
        "key_type": keyed and not (SERIES[t.key_type].folds and t.key == "unindexed"),
        "generated": not local.elsewhere,
        "sequence": not local.elsewhere and (keyed or plainly_serial),
        "sequence_is_key": t.sequence not in (None, "descending")
        and indexed
        and t.key_type == "int",
        "metric": vector and len(vector.metrics) > 1,
        "exact": vector,
        "within": vector and not t.exact,
        "more": vector,
        "copy": t.more if t.copy == "last" else vector,
        "ignored_as": t.ignored,
        "irregular": any(len(kind.forms) > 1 for kind in t.vectors),
        "positionless": vector,
        "unique": t.unique != "lower" or (t.unique_type == "text" and not local.partitioned),
        "unique_type": t.unique,
        "child": referable.get(t.child or ""),
        "child_deletes": t.child,
        "child_updates": t.child,
        "tree": referable.get(t.tree or "")
        and t.key == "primary"
        and not (local.partitioned or local.elsewhere),
        "tree_deletes": t.tree,
        "tree_updates": t.tree,
        "deferred": t.child or t.tree,
        "rules": not local.elsewhere,
        "published": indexed,
        "race": race and race.fits(raced, bool(depended_on or t.sequence)),
        "race_is_remote": race,
        "race_timing": race and race.can_be(t.race_timing, raced, t.race_is_remote, t.sketch),
        "race_loses_rows": race and race.reloads,
        "race_meets_diff": race,
        "tracked": _can_track(t, "local"),
        "tracked_remote": _can_track(t, "remote"),
        "tracked_otherwise": t.tracked,
    }


def _can_track(t: Traits, side: str) -> bool:
    history, storage = HISTORIES.get(t.history(side) or ""), t.storage(side)
    needs = {
        None: True,
        "partitions": storage.partitioned and storage.surface == "table",
        "index": t.key == "composite"
        or (t.key == "primary" and storage.partitioned <= t.storage("local").partitioned),
        "generated": t.generated and t.major >= 17,
        "nothing generated": not t.generated,
        "enum": ENUM in t.others,
    }
    is_native = not (t.sketch or t.stock or t.client)
    is_trackable = storage.surface in ("table", "partition") and t.key != "none"
    is_immutable = not t.filter or FILTERS[t.filter].is_immutable
    return bool(history and needs[history.needs] and is_native and is_trackable and is_immutable)
