"""A shard sketches its own rows only where they are those of a query on the coordinator."""

from collections.abc import Iterator
from contextlib import closing

import pytest
from support.checks import refused, written
from support.cluster import READER, Cluster
from support.coordinator import EXACT, ROWS, SLOWLY, Coordinator, coordinating
from support.methods import SKETCH
from support.sides import Pair, only
from support.tables import Counts

MOODS = "CREATE TYPE mood AS ENUM ('sad', 'calm', 'glad')"
COLUMNS = "owner text, status varchar(9), at timestamptz, day date, m mood, tags text[], doc jsonb"
VALUES = """(ARRAY['postgres', 'reader', 'Acme'])[id % 3 + 1],
    (ARRAY['stable', 'select'])[id % 2 + 1],
    timestamptz '2024-01-01 00:30+00' + id * interval '1 hour', current_date + id - 100,
    (enum_range(NULL::mood))[id % 3 + 1], ARRAY['t' || id % 4], jsonb_build_object('n', id)"""

ON_SHARDS = [
    "status = 'stable'",
    "items.status IN ('select', 'table') -- current_user",
    "owner LIKE 'r%' OR owner IS DISTINCT FROM 'Acme'",
    "lower(owner) < 'b'",
    "at >= '2024-01-03' AND at < '03/07/2024 12:00'",
    "at < date '2024-01-04'",
    "at::date = '2024-01-02' OR date_trunc('day', at) = '2024-01-06'",
    "extract(hour FROM at) < 5 AND at + interval '-1 day 2 hours' > '2024-01-02'",
    "day < 'today'::date",
    "day BETWEEN 'yesterday' AND 'tomorrow'",
    "m > 'sad'",
    "m IN ('sad', 'glad')",
    "tags && '{t1}' AND (doc ->> 'n')::int > 7",
    "(id, day) > (50, '2000-01-01') AND coalesce(nullif(id % 5, 0), 9) < greatest(3, 2)",
    "CASE status WHEN 'stable' THEN tags[1] = 't0' ELSE owner <> E'a\\\\b''' AND id < 9 END",
    "id <= 40",
]
ON_THE_COORDINATOR = [
    "owner = current_setting('app.tenant', true)",
    "owner = current_user",
    "owner = session_user::text",
    "day < current_date",
    "day < now()",
    "age(day) > '1 day'",
    "is_chosen(id)",
    "id === 7",
    "id IN (SELECT id FROM chosen)",
    "id IN (VALUES (1), (150))",
    "tableoid = 'items_0'::regclass",
    "ctid <= '(0,5)'",
    "items IS NOT NULL AND id < 9",
    "at::text LIKE '%:30:00+13' AND id < 9",
    "(id / 3::float8)::text = '0.33333333333333'",
    "to_tsvector('english', owner) @@ 'acm'",
    "owner COLLATE own < 'b'",
]


@pytest.fixture
def coordinator(pair: Pair, cluster: Cluster, major: int) -> Iterator[Coordinator]:
    with coordinating(pair, cluster, major) as made:
        yield made


def with_all_columns(coordinator: Coordinator) -> None:
    """Gives the two ends different settings, and different functions of one name."""
    coordinator.on_shards(f"""{MOODS};
        CREATE FUNCTION is_chosen(bigint) RETURNS bool IMMUTABLE RETURN $1 > 100;
        CREATE FUNCTION never(mood, mood) RETURNS bool IMMUTABLE RETURN false;
        CREATE OPERATOR > (FUNCTION = never, LEFTARG = mood, RIGHTARG = mood);
        CREATE OPERATOR === (FUNCTION = int84gt, LEFTARG = bigint, RIGHTARG = int)""")
    coordinator.side.run(f"""{MOODS};
        CREATE FUNCTION is_chosen(bigint) RETURNS bool IMMUTABLE RETURN $1 < 10;
        CREATE OPERATOR === (FUNCTION = int84eq, LEFTARG = bigint, RIGHTARG = int);
        CREATE COLLATION own FROM "C";
        CREATE TABLE chosen AS SELECT 3 AS id;
        SET app.tenant = 'Acme'; SET TimeZone = 'Pacific/Auckland'; SET DateStyle = 'ISO, DMY';
        SET IntervalStyle = sql_standard; SET extra_float_digits = -1""")
    coordinator.create(COLUMNS, VALUES)


def test_filters_that_a_shard_can_evaluate(coordinator: Coordinator) -> None:
    with_all_columns(coordinator)
    for condition in ON_SHARDS:
        coordinator.assert_sketch_is_the_querys(on_shards=True, filter=condition)


def test_filters_that_only_the_coordinator_can_evaluate(coordinator: Coordinator) -> None:
    with_all_columns(coordinator)
    for condition in ON_THE_COORDINATOR:
        sketch = coordinator.side.sketch(**EXACT, filter=condition)
        assert "its filter uses" in coordinator.side.notices.pop().text, condition
        rows = coordinator.side.value(f"SELECT count(*) FROM items WHERE {condition}")
        assert 0 < coordinator.side.one("describe", sketch)["rows"] == rows < ROWS, condition


@only(18)
@pytest.mark.parametrize("name", ["current_user", "current_setting('app.tenant', true)"])
def test_a_filter_on_the_session_deletes_no_right_row(coordinator: Coordinator, name: str) -> None:
    coordinator.create("title text", "(ARRAY['postgres', 'reader'])[id % 2 + 1]")
    coordinator.gather()
    coordinator.side.run("SET app.tenant = 'postgres'")
    coordinator.copy.run("SET app.tenant = 'postgres'")
    for pair in coordinator.as_remote, coordinator.as_local:
        report = SKETCH.repair(pair, deletes=True, filter=f"title = {name}", **EXACT)
        assert (report["remote_rows"], written(report)) == (ROWS // 2, Counts())


@only(18)
def test_an_extensions_operator_is_evaluated_on_the_shards(coordinator: Coordinator) -> None:
    coordinator.create("v vector(2)", "ARRAY[id, 1]")
    coordinator.assert_sketch_is_the_querys(on_shards=True, filter="v <-> '[100, 1]' < 9")


@pytest.mark.parametrize(
    ("here", "there", "values", "on_shards"),
    [
        ("numeric(8, 1)", "numeric(8, 3)", "id / 7.0", False),
        ("numeric(8, 1)[]", "numeric[]", "ARRAY[id / 7.0]", False),
        ("tenths", "numeric", "id / 7.0", False),
        ("tenths[]", "numeric[]", "ARRAY[id / 7.0]", False),
        ("pair", "pair", "ROW(id, id / 7.0)::pair", False),
        ("real[]", "float8[]", "ARRAY[id / 7.0]", False),
        ("float8[]", "real[]", "ARRAY[id / 7.0]", False),
        ("timestamp(0)", "timestamp", "'2024-01-01 00:00:00.7'", False),
        ("interval day", "interval", "'1 day 3 hours'", False),
        ("text", "char(9)", "id", False),
        ("char(9)", "text", "id || ' '", False),
        ("varchar(3)", "text", "id || '    '", False),
        ("numeric", "tenths", "id / 7.0", True),
        ("tenths", "numeric(8, 1)", "id / 7.0", True),
        ("numeric", "int", "id", True),
        ("text", "varchar(9)", "id", True),
        ("varchar(20)", "varchar(9)", "id", True),
        ("timestamp", "timestamp(0)", "'2024-01-01 00:00:00.7'", True),
    ],
)
@only(15)
def test_a_foreign_column_of_another_type(
    coordinator: Coordinator, here: str, there: str, values: str, on_shards: bool
) -> None:
    types = "CREATE DOMAIN tenths numeric(8, 1); CREATE TYPE pair AS (a int, b {})"
    coordinator.side.run(types.format("tenths"))
    coordinator.on_shards(types.format("numeric"))
    coordinator.create(f"x {here}", values, f"x {there}")
    coordinator.assert_sketch_is_the_querys(on_shards=on_shards)


def test_an_ignored_column_counts_when_the_filter_uses_it(coordinator: Coordinator) -> None:
    coordinator.create("x numeric(8, 0), y int", "id / 10.0, id", "x numeric, why int")
    for n in 0, 1:
        coordinator.side.run(f"ALTER FOREIGN TABLE items_{n} ALTER y OPTIONS (column_name 'why')")
    coordinator.on_shards("ALTER TABLE part ADD y int DEFAULT 0")
    coordinator.assert_sketch_is_the_querys(on_shards=True, ignore="x, y", filter="id % 2 = 0")
    for condition in "x::text IN ('3', '15')", "y % 2 = 0":
        coordinator.assert_sketch_is_the_querys(on_shards=False, ignore="x, y", filter=condition)


def test_an_enum_in_another_order(coordinator: Coordinator) -> None:
    coordinator.side.run(MOODS)
    coordinator.on_shards("CREATE TYPE mood AS ENUM ('glad', 'calm', 'sad')")
    coordinator.create("m mood", "(enum_range(NULL::mood))[id % 3 + 1]")
    coordinator.assert_sketch_is_the_querys(on_shards=True)
    coordinator.assert_sketch_is_the_querys(on_shards=False, filter="m > 'calm'")


def test_a_column_with_another_collation(coordinator: Coordinator) -> None:
    values = "(ARRAY['a', 'B', 'É'])[id % 3 + 1]"
    coordinator.create('x text COLLATE "C"', values, 'x text COLLATE "C.utf8"')
    coordinator.assert_sketch_is_the_querys(on_shards=True, filter="x = 'a'")
    coordinator.assert_sketch_is_the_querys(on_shards=False, filter="lower(x) IN ('é', 'b')")


@only(18)
@pytest.mark.parametrize("kind", ["STORED", "VIRTUAL"])
def test_a_generated_foreign_column(coordinator: Coordinator, kind: str) -> None:
    coordinator.create(f"x bigint GENERATED ALWAYS AS (id * 2) {kind}", "-id", "x bigint")
    coordinator.assert_sketch_is_the_querys(on_shards=kind == "STORED")


@only(15)
def test_a_view_on_a_shard_has_the_settings_of_postgres_fdw(coordinator: Coordinator) -> None:
    coordinator.create("x text", "'2024-01-02 23:00+00'", "x timestamptz")
    coordinator.on_shards(f"""ALTER TABLE part RENAME TO base;
        CREATE VIEW part AS SELECT id, x::text FROM base; GRANT SELECT ON part TO {READER}""")
    coordinator.side.run("SET TimeZone = 'Asia/Tokyo'")
    coordinator.assert_sketch_is_the_querys(on_shards=True)


def test_two_foreign_tables_over_one_remote_table(coordinator: Coordinator) -> None:
    coordinator.create("title text", "id")
    coordinator.side.run("""CREATE FOREIGN TABLE again PARTITION OF items DEFAULT
                            SERVER shard_0 OPTIONS (table_name 'part')""")
    coordinator.assert_sketch_is_the_querys(on_shards=True, key="")
    coordinator.assert_sketch_is_the_querys(on_shards=True, filter="id BETWEEN 1 AND 50")
    with refused("21000"):
        coordinator.side.sketch(**EXACT)
    coordinator.side.run("BEGIN; DELETE FROM again WHERE id < 10")
    coordinator.assert_sketch_is_the_querys(on_shards=False, key="")
    coordinator.side.run("ROLLBACK")


def test_the_transactions_own_view_of_a_shard_holds(coordinator: Coordinator) -> None:
    coordinator.create("title text", "id")
    coordinator.side.run("BEGIN; TRUNCATE items_0")
    coordinator.assert_sketch_is_the_querys(on_shards=False)
    coordinator.side.run("ROLLBACK; BEGIN ISOLATION LEVEL REPEATABLE READ")
    coordinator.assert_sketch_is_the_querys(on_shards=True)
    coordinator.on_shards("DELETE FROM part WHERE id % 2 = 0")
    coordinator.assert_sketch_is_the_querys(on_shards=False)
    coordinator.side.run("ROLLBACK")


@pytest.mark.parametrize("key", ["id", "title", "title, n"])
def test_a_key_on_two_shards_is_refused(coordinator: Coordinator, key: str) -> None:
    coordinator.create("title text, n numeric", "id, 1")
    coordinator.assert_sketch_is_the_querys(on_shards=True, key=key)
    sketch = coordinator.side.sketch(**EXACT | {"key": key})
    coordinator.shards[1].run("INSERT INTO part VALUES (7, '7', 1.00)")
    with refused("21000", naming=["7"]):
        coordinator.side.sketch(**EXACT | {"key": key})
    with refused("21000", naming=["7"]):
        coordinator.side.call("apply", sketch, "items", deletes=True)
    assert coordinator.side.value("SELECT count(*) FROM items") == ROWS + 1


@only(18)
def test_a_key_on_a_shard_and_in_a_local_partition(coordinator: Coordinator) -> None:
    coordinator.create("title text", "id")
    coordinator.side.run("""CREATE TABLE near PARTITION OF items DEFAULT;
                            INSERT INTO near VALUES (500, 'near')""")
    for key in "id", "title":
        coordinator.assert_sketch_is_the_querys(on_shards=True, key=key)
    coordinator.shards[0].run("INSERT INTO part VALUES (500, 'near')")
    for key in "id", "title":
        with refused("21000"):
            coordinator.side.sketch(**EXACT | {"key": key})
    assert SLOWLY in coordinator.side.said("NOTICE")


@only(15)
def test_keys_that_do_not_fit_in_memory_at_once(coordinator: Coordinator) -> None:
    coordinator.create("title text", "id")
    coordinator.shards[0].run("INSERT INTO part SELECT 1, generate_series(1000, 60000)")
    coordinator.side.run("SET recon.max_memory = '1MB'")
    options = EXACT | {"key": "title", "capacity": 10}
    assert coordinator.side.one("describe", coordinator.side.sketch(**options))["rows"] == 59_201
    assert coordinator.side.notices == []
    for title in range(1000, 1006):
        coordinator.shards[1].run(f"UPDATE part SET title = {title} WHERE id = {ROWS}")
        with refused("21000", naming=[str(title)]):
            coordinator.side.sketch(**options)


@only(18)
def test_a_shard_of_the_first_release(coordinator: Coordinator, cluster: Cluster) -> None:
    with closing(cluster.side(18, "remote", release="0.1.0")) as old:
        coordinator.side.run("DROP SERVER shard_1 CASCADE")
        coordinator.side.add_server("shard_1", old, "postgres_fdw", READER)
        coordinator.shards[1] = old
        coordinator.create("title text", "id")
        coordinator.assert_sketch_is_the_querys(on_shards=False)
        assert "items_0" not in coordinator.side.said("NOTICE")
