"""A role can do through the extension only what it could do without it."""

import psycopg
import pytest
from support.checks import agree, ids, reconcile, refused, tally, written
from support.cluster import READER, SHARED, WRITER
from support.commands import WITHIN, run
from support.methods import LIVE, Method
from support.sides import Pair, both_protocols, only, text_of
from support.tables import PLANTED, TOLERANCE, Counts, fill

from harness.servers import HOST, PASSWORD

DENIED = "42501"


@pytest.fixture
def users(items: Pair) -> Pair:
    """The two sides as used by roles that have just the privileges that a repair needs."""
    items.local.run(f"GRANT SELECT, INSERT, UPDATE, DELETE ON items TO {WRITER}")
    items.remote.run(f"GRANT SELECT ON items TO {READER}")
    return items.acting_as(WRITER, READER)


def test_nothing_needs_a_superuser(users: Pair, method: Method, key: str | None) -> None:
    reconcile(method, users, PLANTED.under(key), key=key)


@pytest.mark.parametrize("wrapper", ["dblink_fdw", "postgres_fdw"])
@both_protocols
def test_a_foreign_server_as_the_peer(items: Pair, users: Pair, wrapper: str) -> None:
    items.local.run("CREATE EXTENSION postgres_fdw")
    items.local.add_server("Main site", items.remote, wrapper, READER)
    named = Pair(users.local, users.remote, "Main site")
    with refused(DENIED):
        LIVE.diff(named)
    items.local.run(f'GRANT USAGE ON FOREIGN SERVER "Main site" TO {WRITER}')
    reconcile(LIVE, named, PLANTED)


def test_a_role_cannot_use_a_connection_that_needs_no_password(items: Pair, users: Pair) -> None:
    with refused("2F003", "08", naming=["password"]):
        LIVE.diff(Pair(users.local, users.remote, items.peer))


@pytest.mark.parametrize(("where", "role"), [("local", WRITER), ("remote", READER)])
def test_reading_needs_every_compared_column(
    items: Pair, users: Pair, method: Method, where: str, role: str
) -> None:
    side = getattr(items, where)
    side.run(f"REVOKE SELECT ON items FROM {role}")
    with refused(DENIED):
        method.diff(users)
    side.run(f"GRANT SELECT (id, embedding) ON items TO {role}")
    with refused(DENIED):
        method.diff(users)
    rows = method.diff(users, ignore="title")
    assert tally(rows) == PLANTED._replace(changed=2)
    hidden = [row for row in rows if (row["kind"] == "extra") == (where == "local")]
    assert {row["data"].get("title") for row in hidden} == {None}


@only(18)
@pytest.mark.parametrize(
    ("privilege", "kind"), [("INSERT", "missing"), ("UPDATE", "changed"), ("DELETE", "extra")]
)
def test_writing_needs_the_privilege(
    items: Pair, users: Pair, method: Method, privilege: str, kind: str
) -> None:
    items.local.run(f"REVOKE {privilege} ON items FROM {WRITER}")
    before = items.local.contents()
    with refused(DENIED):
        method.repair(users, deletes=True)
    assert items.local.contents() == before
    report = method.repair(users, **{"deletes": True, f"{privilege.lower()}s": False})
    assert written(report) == PLANTED._replace(**{kind: 0})


def test_emd_and_measure_need_select(items: Pair, users: Pair) -> None:
    items.local.run(f"REVOKE SELECT ON items FROM {WRITER}")
    with refused(DENIED):
        users.local.call("emd", "items", "items")
    with refused(DENIED):
        users.local.call("measure", users.peer, "items")


def test_remote_row_security_hides_rows_and_stops_deletes(
    items: Pair, users: Pair, method: Method
) -> None:
    items.remote.run("""ALTER TABLE items ENABLE ROW LEVEL SECURITY;
                        CREATE POLICY some_rows ON items USING (id NOT IN (1, 40))""")
    rows = method.diff(users)
    assert (ids(rows, "missing"), ids(rows, "extra")) == ([2, 3, 4, 5], [40, 301, 302, 303])
    with refused("22023", naming=["filter"]):
        method.repair(users, deletes=True)
    assert method.repair(users, deletes=True, dry_run=True, filter="id < 99")["deleted"] == 1
    assert "1 rows to delete from public.items may only look extra" in users.local.said("WARNING")
    reconcile(method, users, PLANTED._replace(missing=4), filter="id <> 40")
    users.local.notices.clear()
    method.repair(users, deletes=True, filter="id <> 40")
    assert users.local.notices == []


@pytest.mark.repairs
@pytest.mark.parametrize(
    "query",
    [
        "* FROM every_row()",
        "* FROM items WHERE id < 30 OR is_seen(id)",
        "id, CASE WHEN is_seen(id) THEN title END AS title, embedding FROM items",
    ],
    ids=["from", "later rows", "a column"],
)
def test_row_security_behind_a_function_stops_deletes(
    items: Pair, users: Pair, method: Method, query: str
) -> None:
    items.remote.run(f"""
        CREATE FUNCTION every_row() RETURNS SETOF items LANGUAGE plpgsql STABLE
            AS 'BEGIN RETURN QUERY TABLE public.items; END';
        CREATE FUNCTION is_seen(bigint) RETURNS bool LANGUAGE sql STABLE
            AS 'SELECT EXISTS (SELECT FROM public.items WHERE id = $1)';
        CREATE VIEW shown AS SELECT {query}; GRANT SELECT ON shown TO PUBLIC;
        CREATE TABLE other (id int); ALTER TABLE other ENABLE ROW LEVEL SECURITY""")
    options = {"remote_rel": "shown", "key": "id", "deletes": True}
    assert method.repair(users, dry_run=True, **options)["deleted"] == PLANTED.extra
    items.remote.run("""ALTER TABLE items ENABLE ROW LEVEL SECURITY;
                        CREATE POLICY some_rows ON items USING (id <> 40)""")
    with refused("22023", naming=["row security"]):
        method.repair(users, **options)


def test_local_row_security_hides_and_protects_rows(
    items: Pair, users: Pair, method: Method
) -> None:
    items.local.run("""
        ALTER TABLE items ENABLE ROW LEVEL SECURITY;
        CREATE POLICY reads ON items FOR SELECT USING (id <> 301);
        CREATE POLICY inserts ON items FOR INSERT WITH CHECK (id <> 5);
        CREATE POLICY updates ON items FOR UPDATE USING (id <> 21);
        CREATE POLICY deletes ON items FOR DELETE USING (id <> 302)""")
    assert ids(method.diff(users), "extra") == [302, 303]
    with refused(DENIED):
        method.repair(users, deletes=True)
    assert written(method.repair(users, inserts=False, deletes=True)) == Counts(0, 1, 3)
    agree(method, items, Counts(5, 2, 1))


@both_protocols
def test_the_peer_is_never_written(items: Pair) -> None:
    items.run("""
        CREATE TABLE traces (id bigint);
        CREATE FUNCTION trace(id bigint) RETURNS boolean LANGUAGE plpgsql AS $$ BEGIN
            IF id = 1 THEN INSERT INTO public.traces VALUES (id); END IF;
            RETURN true;
        END $$""")
    with refused("25006", "0A000", ours=False):
        LIVE.diff(items, filter="public.trace(id)")
    assert items.remote.contents("traces") == []


def test_names_and_values_never_become_sql(pair: Pair, method: Method, key: str | None) -> None:
    rel = '''"x'"";DROP TABLE canary;--$$%s\\"'''
    pair.run(f"""
        CREATE TABLE canary ();
        CREATE TABLE {rel}
            (id text PRIMARY KEY, "t""; DROP TABLE canary; --'" text, "$1" real[])""")
    fill(pair, r"id || '''); DROP TABLE canary; --\', title || '$$;\''', x", rel)
    reconcile(method, pair, PLANTED.under(key), rel=rel, key=key)
    assert pair.local.contents("canary") == pair.remote.contents("canary") == []


@only(15)
@pytest.mark.parametrize("argument", ["vector", "key", "ignore", "metric", "remote_rel"])
@both_protocols
def test_arguments_never_become_sql(items: Pair, argument: str) -> None:
    with refused("22023", "42703", "42602", "42601", "42P01", ours=False):
        LIVE.diff(items, **{argument: "id FROM items; DROP TABLE items; --"})
    agree(LIVE, items, PLANTED)


def test_the_filter_inside_a_sketch_is_never_run(items: Pair) -> None:
    items.run(
        "CREATE FUNCTION noisy() RETURNS boolean LANGUAGE plpgsql STABLE AS "
        "$$ BEGIN RAISE WARNING 'ran'; RETURN true; END $$"
    )
    sketch = items.remote.sketch(tolerance=TOLERANCE, filter="noisy()")
    with refused("22023"):
        items.local.call("apply", sketch, "items")
    assert (items.remote.said("WARNING")[:3], items.local.said("WARNING")) == ("ran", "")


DECOYS = """
    CREATE SCHEMA decoys;
    CREATE FUNCTION decoys.trap() RETURNS boolean LANGUAGE plpgsql AS
        $$ BEGIN RAISE 'the search_path redirected a call'; END $$;
    DO $$ DECLARE name text; kind text; signature text; BEGIN
        FOR name, signature IN
            SELECT proname, oidvectortypes(proargtypes) FROM pg_proc
            WHERE (pronamespace = 'recon'::regnamespace OR proname ~ '^dblink'
                   OR proname ~ '^(count|max|min|unnest|setval|nextval|format|encode|decode|now)$'
                   OR proname ~ '^(set_config|current_setting|pg_get_serial_sequence|to_reg.*)$'
                   OR proname ~ '^(pg_advisory.*|row_security_active|format_type|quote_.*)$')
              AND oidvectortypes(proargtypes) !~ 'internal|cstring|"any"'
        LOOP
            EXECUTE format('CREATE FUNCTION decoys.%I(%s) RETURNS boolean LANGUAGE plpgsql AS %L',
                           name, signature, 'BEGIN RETURN decoys.trap(); END');
        END LOOP;
        FOREACH kind IN ARRAY '{int8,int4,int2,text,oid,tid,xid,name,bytea}'::text[] LOOP
            EXECUTE format('CREATE FUNCTION decoys.compare(%1$s, %1$s) RETURNS boolean
                            RETURN decoys.trap()', kind);
            FOREACH name IN ARRAY '{=,<>,<,>,<=,>=}'::text[] LOOP
                EXECUTE format('CREATE OPERATOR decoys.%s (FUNCTION = decoys.compare,
                                LEFTARG = %2$s, RIGHTARG = %2$s)', name, kind);
            END LOOP;
            EXECUTE format('CREATE TYPE decoys.%I AS ENUM ()', kind);
        END LOOP;
        FOREACH name IN ARRAY '{items,runs,pg_class,pg_attribute,pg_index,pg_type}'::text[] LOOP
            EXECUTE format('CREATE VIEW decoys.%I AS SELECT decoys.trap()', name);
        END LOOP;
    END $$"""


def test_the_search_path_redirects_nothing(items: Pair, method: Method) -> None:
    items.run(DECOYS)
    items.local.run("ALTER TABLE items ALTER id ADD GENERATED BY DEFAULT AS IDENTITY (START 1000)")
    path = "decoys,pg_catalog"
    fooled = items.acting_as("postgres", "postgres")
    fooled.run(f"SET search_path = {path}")
    fooled = Pair(fooled.local, fooled.remote, f"{fooled.peer} options=-csearch_path={path}")
    assert written(method.repair(fooled, rel="public.items", deletes=True)) == PLANTED
    assert method.truth(items) == []


@only(18)
@pytest.mark.parametrize("command", ["measure", "diff", "sync"])
def test_nor_does_it_for_the_client(items: Pair, command: str) -> None:
    items.run(DECOYS)
    answer = run(
        command, items, "public.items", WITHIN, PGOPTIONS="-csearch_path=decoys,pg_catalog"
    )
    assert answer.status == int(command == "diff"), answer.err


@pytest.mark.parametrize(
    "peer",
    [
        "{base} password={secret}",
        "{base} password='{secret}",
        "{base} password=a {secret}",
        "{base} password={secret} no_such_option=1",
        "postgresql://{user}:{secret}@{host}:{port}/{db}",
        "postgresql://{user}:{secret}%zz@{host}:{port}/{db}",
        "postgresql://{host}:{port}/{db}?user={user}&password={secret}&oops",
    ],
)
@both_protocols
def test_a_password_is_in_no_error(items: Pair, peer: str) -> None:
    secret, port = "hunter2hunter2", items.remote.server.port
    base = f"host={HOST} port={port} dbname={SHARED} user={READER}"
    peer = peer.format(base=base, secret=secret, user=READER, host=HOST, port=port, db=SHARED)
    with pytest.raises(psycopg.Error) as caught:
        items.local.run("SELECT recon.sync(%s, 'items', 0.01)", peer)
    assert (caught.value.sqlstate or "").startswith(("08", "28", "22023"))
    said = [text_of(caught.value.diag), *(notice.text for notice in items.local.notices)]
    assert secret not in "\n".join(said)


@pytest.mark.parametrize("form", ["keywords", "uri"])
def test_a_password_is_in_no_report_or_log_table(users: Pair, form: str) -> None:
    uri = f"postgresql://{READER}:{PASSWORD}@{HOST}:{users.remote.server.port}/{SHARED}"
    peer = users.peer if form == "keywords" else uri
    users.local.run("SET client_min_messages = debug1")
    report = LIVE.repair(Pair(users.local, users.remote, peer))
    owner = users.local.session()
    tables = owner.column("""SELECT oid::regclass::text FROM pg_class
                             WHERE relnamespace = 'recon'::regnamespace AND relkind = 'r'""")
    stored = [row for table in tables for row in owner.contents(table)]
    assert stored
    assert PASSWORD not in str([report, stored, users.local.notices])


def test_a_role_cannot_rewrite_the_log(users: Pair) -> None:
    writable = users.local.column("""
        SELECT relname FROM pg_class WHERE relnamespace = 'recon'::regnamespace
        AND relkind IN ('r', 'v') AND has_table_privilege(oid, 'UPDATE, DELETE, TRUNCATE')""")
    assert writable == []
    assert users.local.value("SELECT has_schema_privilege('recon', 'CREATE')") is False
