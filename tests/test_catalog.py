"""What the extension adds to a database, and how that is dumped, restored and dropped."""

import pytest
from support.checks import refused, tally
from support.cluster import EXTENSION, WRITER, Cluster
from support.databases import Databases
from support.methods import SKETCH
from support.sides import Pair, Side
from support.tables import PLANTED, TOLERANCE, plant

MEMBERS = f"""
    SELECT classid, objid FROM pg_depend WHERE deptype = 'e'
    AND refobjid = (SELECT oid FROM pg_extension WHERE extname = '{EXTENSION}')"""
CATALOGS = "namespace class type proc operator cast aggregate depend description init_privs"


def test_every_function_type_and_operator_has_a_comment(local: Side) -> None:
    comments = local.rows(f"""
        SELECT pg_describe_object(classid, objid, 0),
               obj_description(objid, classid::regclass::name)
        FROM ({MEMBERS}) AS members
        WHERE classid IN ('pg_proc'::regclass, 'pg_operator'::regclass)
           OR classid = 'pg_type'::regclass AND objid IN (
               SELECT t.oid FROM pg_type AS t LEFT JOIN pg_class AS c ON c.oid = typrelid
               WHERE typelem = 0 AND coalesce(relkind, 'c') = 'c')""")
    assert "type recon.sketch" in dict(comments)
    assert [name for name, comment in comments if not comment] == []


def test_everything_is_in_the_schema_recon(local: Side) -> None:
    schemas = local.column(f"""
        SELECT schema FROM ({MEMBERS}) AS members, pg_identify_object(classid, objid, 0)""")
    assert set(schemas) - {None} == {"recon"}


def test_dropping_the_extension_leaves_nothing(
    remote: Side, cluster: Cluster, databases: Databases, major: int
) -> None:
    local = databases.create(cluster.server(major, "local"), extensions=())
    pair = Pair.of(local, remote)
    plant(pair)

    def census() -> dict[str, int]:
        return {name: local.value(f"SELECT count(*) FROM pg_{name}") for name in CATALOGS.split()}

    before = census()
    for _ in range(2):
        local.run(f"CREATE EXTENSION {EXTENSION}")
        SKETCH.repair(pair)
        assert local.value("SELECT count(*) FROM recon.runs") == 1
        local.run(f"DROP EXTENSION {EXTENSION}")
        assert census() == before


@pytest.mark.parametrize("role", ["postgres", WRITER])
def test_dump_and_restore_keep_sketches_and_runs(
    remote: Side, cluster: Cluster, databases: Databases, major: int, role: str
) -> None:
    server = cluster.server(major, "local")
    source = databases.create(server, options=f"OWNER {role}").session(role)
    pair = Pair.of(source, remote)
    plant(pair)
    source.run("CREATE TABLE inbox (sketch recon.sketch)")
    source.run("INSERT INTO inbox VALUES (%s)", remote.sketch(tolerance=TOLERANCE))
    SKETCH.repair(pair, inserts=False, updates=False, deletes=True)

    dump = server.client("pg_dump", dbname=source.dbname, user=role)
    target = databases.create(server, extensions=())
    server.psql(dump, dbname=target.dbname)

    restored = target.session(role)
    assert len(source.contents("recon.runs")) == 1
    for rel in "inbox", "recon.runs":
        assert restored.contents(rel) == source.contents(rel)
    rows = restored.records("SELECT kind FROM inbox, recon.decode(sketch, 'items')")
    assert tally(rows) == PLANTED._replace(extra=0)
    SKETCH.repair(Pair.of(restored, remote))
    assert restored.column("SELECT inserted FROM recon.runs ORDER BY finished") == [0, 5]


def declare(side: Side, arguments: str) -> None:
    """Gives the code of `recon.empty_sketch` another declaration."""
    side.run(f"""CREATE FUNCTION other({arguments}) RETURNS recon.sketch
                 LANGUAGE c AS '{EXTENSION}', 'recon_empty_sketch'""")


def test_arguments_are_read_by_name(local: Side) -> None:
    declare(local, "seed bigint, levels int, metric text, capacity int, tolerance float8")
    expected = local.value("SELECT recon.empty_sketch(0.5, 20, 'l1', seed => 7)")
    assert local.value("SELECT other(7, NULL, 'l1', 20, 0.5)") == expected


@pytest.mark.parametrize(
    ("third", "naming"), [("metric int", "argument 3"), ("norm int", 'no argument "metric"')]
)
def test_a_declaration_that_does_not_fit_is_refused(local: Side, third: str, naming: str) -> None:
    declare(local, f"tolerance float8, capacity int, {third}, levels int, seed bigint")
    with refused("55000", naming=["other", naming]):
        local.run("SELECT other(0.5, 20, 1, NULL, 7)")
