"""A table over two postgres_fdw shards whose definition each test chooses."""

from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from typing import Any

from support.cluster import READER, Cluster
from support.sides import Pair, Side

ROWS = 200
SLOWLY = "is read row by row"
EXACT: dict[str, Any] = {"key": "id", "tolerance": 0, "capacity": 250}


@dataclass
class Coordinator:
    """`side` has `items`, with ids up to 100 in `part` of one shard, and the rest on the other."""

    side: Side
    shards: list[Side]
    copy: Side
    """A server with no shards."""

    @property
    def as_local(self) -> Pair:
        """The coordinator is the side that is repaired."""
        return Pair.of(self.side, self.copy)

    @property
    def as_remote(self) -> Pair:
        """The coordinator is the side that is copied from."""
        self.copy.run("CREATE EXTENSION IF NOT EXISTS dblink SCHEMA extensions")
        return Pair.of(self.copy, self.side)

    def on_shards(self, statement: str) -> None:
        """Runs a statement on each shard."""
        for shard in self.shards:
            shard.run(statement)

    def create(self, here: str, values: str, there: str | None = None) -> None:
        """Makes the tables with these columns after `id`, and fills them on the shards."""
        self.side.run(f"CREATE TABLE items (id bigint, {here}) PARTITION BY RANGE (id)")
        for n, shard in enumerate(self.shards):
            first = n * ROWS // 2 + 1
            shard.run(f"""
                CREATE TABLE part (id bigint, {there or here});
                GRANT ALL ON part TO {READER};
                INSERT INTO part SELECT id, {values}
                FROM generate_series({first}, {first + ROWS // 2 - 1}) AS id""")
            self.side.run(f"""
                CREATE FOREIGN TABLE items_{n} PARTITION OF items
                FOR VALUES FROM ({first}) TO ({first + ROWS // 2})
                SERVER shard_{n} OPTIONS (table_name 'part')""")

    def gather(self) -> None:
        """Gives the other server a plain copy of `items (id, title)`."""
        self.copy.run("CREATE TABLE items (id bigint PRIMARY KEY, title text)")
        ids, titles = zip(*self.side.rows("SELECT id, title FROM items"), strict=True)
        self.copy.run(
            "INSERT INTO items SELECT * FROM unnest(%s::int8[], %s::text[])", [*ids], [*titles]
        )

    def assert_sketch_is_the_querys(self, *, on_shards: bool, **options: Any) -> None:
        """Asserts that the sketch holds what a query gives, and where it was made."""
        side, condition = self.side, options.get("filter", "true")
        side.notices.clear()
        sketch = side.sketch(**EXACT | options)
        assert (SLOWLY not in side.said("NOTICE")) == on_shards, side.said("NOTICE")
        assert side.said("WARNING") == ""
        side.run(f"CREATE TABLE gathered AS SELECT * FROM items WHERE {condition}")
        rows = side.value("SELECT count(*) FROM gathered")
        assert side.one("describe", sketch)["rows"] == rows
        if "filter" in options:
            assert 0 < rows < ROWS, "the filter should tell rows apart"
            # Against no rows, decoding lists all that the sketch holds.
            side.run("CREATE SCHEMA empty; CREATE TABLE empty.items (LIKE items)")
            held = side.call("decode", sketch, "empty.items", filter=condition)
            expected = side.column("SELECT id FROM gathered ORDER BY id")
            assert sorted(row["data"]["id"] for row in held) == expected
            side.run("DROP SCHEMA empty CASCADE")
        else:
            assert sketch == side.sketch("gathered", shape=sketch)
        side.run("DROP TABLE gathered")


@contextmanager
def coordinating(pair: Pair, cluster: Cluster, major: int) -> Iterator[Coordinator]:
    """The local side with two foreign servers, and no tables yet."""
    with ExitStack() as stack:
        shards = [stack.enter_context(closing(cluster.side(major, f"shard {n}"))) for n in (0, 1)]
        pair.local.run("CREATE EXTENSION postgres_fdw")
        for n, shard in enumerate(shards):
            pair.local.add_server(f"shard_{n}", shard, "postgres_fdw", READER)
        try:
            yield Coordinator(pair.local, shards, pair.remote)
        finally:
            pair.remote.run("DROP EXTENSION IF EXISTS dblink CASCADE")
