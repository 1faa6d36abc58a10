"""How the client connects, and what it does when a server or its user does not play along."""

import shutil
import signal
import subprocess
from contextlib import ExitStack
from pathlib import Path

import pytest
from support.checks import reconcile, refused, tally
from support.cluster import READER, WRITER
from support.commands import WITHIN, assert_fails, run, words
from support.methods import CLIENT
from support.sides import PATIENCE, Pair, Side, eventually
from support.tables import PLANTED, create, fill, plant

from harness import client
from harness.installs import scratch
from harness.pooler import Pooler
from harness.proxy import Proxy
from harness.servers import HOST, PASSWORD, Server


def test_every_form_that_psql_takes(planted: Pair, tmp_path: Path) -> None:
    planted.remote.run(f"GRANT SELECT ON items TO {READER}")
    port, dbname = planted.remote.server.port, planted.remote.dbname
    passwords, services = tmp_path / "pgpass", tmp_path / "services"
    passwords.write_text(f"{HOST}:{port}:*:{READER}:{PASSWORD}\n")
    passwords.chmod(0o600)
    services.write_text(f"[main]\nhost={HOST}\nport={port}\ndbname={dbname}\nuser={READER}\n")
    place = {"PGHOST": HOST, "PGPORT": str(port), "PGUSER": READER}
    url = f"postgresql://{READER}@{HOST}:{port}/{dbname}"
    for source, variables in [
        (url.replace("@", f":{PASSWORD}@"), {}),
        (url, {"PGPASSFILE": passwords}),
        ("service=main", {"PGPASSFILE": passwords, "PGSERVICEFILE": services}),
        (dbname, place | {"PGPASSWORD": PASSWORD, "PGCLIENTENCODING": "LATIN1"}),
        ("", place | {"PGPASSWORD": PASSWORD, "PGDATABASE": dbname}),
    ]:
        pair = Pair(planted.local, planted.remote, source)
        assert (
            tally(run("diff", pair, "items", WITHIN, "--format=json", **variables).records())
            == PLANTED
        )
    without = Pair(planted.local, planted.remote, url)
    assert_fails(run("diff", without, "items", WITHIN), "connect to the source", "no password")


def test_tls_with_verify_full() -> None:
    with scratch() as directory, ExitStack() as stack:
        for name in "server", "other":
            files = "-keyout", directory / f"{name}.key", "-out", directory / f"{name}.crt"
            request = ["openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", *files]
            subprocess.run([*request, "-subj", "/CN=db.test"], check=True, capture_output=True)
        # The PostgreSQL 18 that set-up gets without micromamba has no TLS.
        with Server(15, directory=directory / "server"):
            owner = (directory / "server").owner()
        shutil.chown(directory / "server.key", owner)
        files = {
            f"ssl_{kind}_file": str(directory / f"server.{end}")
            for kind, end in [("cert", "crt"), ("key", "key")]
        }
        server = stack.enter_context(Server(15, {"ssl": "on", **files}, directory / "server"))
        server.psql("""CREATE VIEW items AS SELECT 1 AS id FROM pg_stat_ssl
            WHERE pid = pg_backend_pid() AND ssl; CREATE TABLE one AS SELECT 1 AS id""")

        def diff(host: str, root: str) -> client.Answer:
            source = (
                f"host={host} hostaddr={HOST} port={server.port} user=postgres sslmode=verify-full"
            )
            options = "one", "--source-table=items", "--key=id", "--tolerance=0"
            return client.run(
                "diff", source, server.conninfo(), *options, PGSSLROOTCERT=directory / root
            )

        assert diff("db.test", "server.crt").status == 0
        assert_fails(diff("elsewhere.test", "server.crt"), "does not match host name")
        assert_fails(diff("db.test", "other.crt"), "certificate verify failed")


def test_no_password_is_printed(planted: Pair) -> None:
    port, target = planted.remote.server.port, planted.local.conninfo()
    at = f"{HOST}:{port}/shared"
    for source in [
        f"postgresql://{READER}:hunter2@{at}",
        f"postgresql://{READER}:x@hunter2@{at}",
        f"postgresql://{HOST}:hunter2/x@{at}",
        f"postgresql://{READER}:hunter2%zz@{at}",
        f"postgresql://{READER}:hunter2@[::1/shared",
        f"postgre://{READER}:hunter2@{at}",
        f"host={HOST} port={port} password=my hunter2",
        f"host={HOST} port={port} password=my hunter2=x",
        f"host={HOST} port={port} user=postgres dbname= password=hunter2",
        f"postgresql://postgres@{at}&password=hunter2",
        f"postgres:hunter2@{at}",
    ]:
        for arguments in [
            ["diff", source, target, "items", WITHIN],
            ["diff", target, target, source, WITHIN],
            ["diff", "--tolerance", source, target, "items"],
            ["diff", target, target, "--config", source],
            [source, target, "items"],
        ]:
            answer = client.run(*arguments, PGHOST=HOST, PGPORT=str(port), PGUSER="postgres")
            assert (answer.status, "hunter2" in answer.out + answer.err) == (2, False), answer
    planted.remote.run(f"GRANT SELECT ON items TO {READER}")
    for source in planted.remote.conninfo(READER), f"postgres://{READER}:{PASSWORD}@{at}":
        answer = client.run("measure", source, target, "items")
        assert (f"user={READER}" in answer.out, PASSWORD in answer.out) == (True, False)


@pytest.mark.parametrize("way", ["pooled", "standby"])
def test_plain_roles_behind_a_pooler_or_on_a_standby(planted: Pair, way: str) -> None:
    planted.remote.run(f"GRANT SELECT ON items TO {READER}")
    planted.local.run(f"GRANT SELECT, INSERT, UPDATE, DELETE ON items TO {WRITER}")
    with ExitStack() as stack:
        server, ports = planted.remote.server, [None, None]
        if way == "standby":
            server = stack.enter_context(server.standby())
        else:
            pools = Pooler(server, READER), Pooler(planted.local.server, WRITER)
            ports = [stack.enter_context(pool).port for pool in pools]
        source = server.conninfo("shared", READER, ports[0])
        target = planted.local.server.conninfo("shared", WRITER, ports[1])
        for command, status in (["diff"], 1), (["sync", "--deletes"], 0), (["diff"], 0):
            answer = client.run(
                *command, source, target, "items", WITHIN, "--filter=now() > 'epoch'"
            )
            assert answer.status == status, answer.err
        locks = "SELECT FROM pg_locks WHERE locktype = 'advisory'"
        eventually(lambda: not planted.local.rows(locks), "the repair's lock is gone")
    assert CLIENT.truth(planted) == []


def test_the_oldest_server_on_either_side(oldest: Side, hosts: Pair) -> None:
    for pair in Pair.of(hosts.local, oldest), Pair.of(oldest, hosts.local):
        pair.run("DROP TABLE IF EXISTS items")
        plant(pair)
        reconcile(CLIENT, pair, PLANTED)


def test_a_filter_has_one_clock_and_stays_in_its_place(hosts: Pair) -> None:
    clocks = "SELECT now() AS at, current_user::text AS name, 1 AS id"
    hosts.run(f"CREATE VIEW clock AS {clocks}; GRANT SELECT ON clock TO {READER}")
    as_reader = Pair(hosts.local, hosts.remote, hosts.remote.conninfo(READER))
    options = {"rel": "clock", "key": "id", "tolerance": 0, "ignore": "at, name"}
    # The source's transaction begins later than the target's, and as another role.
    for condition in "at <= now()", "name = CURRENT_USER":
        assert tally(CLIENT.diff(as_reader, filter=condition, **options)) == (0, 1, 0)
    for escape in "true) OR (true", "true; SELECT 1", "true LIMIT 0", "true /*":
        with refused("22023", naming=["one SQL predicate"]):
            CLIENT.diff(hosts, filter=escape, **options)


def test_a_filter_runs_under_the_target_s_time_zone_and_date_style(hosts: Pair) -> None:
    hosts.run("CREATE TABLE items (id int PRIMARY KEY, at timestamptz)")
    hosts.remote.run("INSERT INTO items VALUES (1, '2024-02-01 20:00Z'), (2, '2024-02-02 20:00Z')")
    target = f"{hosts.local.conninfo()} options='-c TimeZone=Asia/Tokyo -c DateStyle=ISO,DMY'"
    options = {"tolerance": 0, "filter": "at::date = '02/02/2024'"}
    [row] = client.call("diff", hosts.peer, target, "items", options).records()
    assert row["data"] == {"id": 1, "at": "2024-02-02T05:00:00+09:00"}


def sleepers(side: Side) -> list[int]:
    return side.column("SELECT pid FROM pg_stat_activity WHERE wait_event = 'PgSleep'")


@pytest.mark.parametrize("during", ["the comparison", "the write"])
def test_ctrl_c_cancels_both_sides_and_writes_nothing(planted: Pair, during: str) -> None:
    planted.run("""CREATE FUNCTION nap() RETURNS trigger LANGUAGE plpgsql AS
            'BEGIN PERFORM pg_sleep(100); RETURN NULL; END';
        CREATE TRIGGER nap AFTER INSERT ON items EXECUTE FUNCTION nap();
        CREATE FUNCTION slow(id bigint) RETURNS bool LANGUAGE sql
            AS 'SELECT id <> 200 OR pg_sleep(100) IS NOT NULL'""")
    sides, options, before = [planted.local], ["--deletes"], planted.local.contents()
    if during == "the comparison":
        sides, options = [planted.local, planted.remote], ["--filter=slow(id)"]
    process = client.start(*words("sync", planted, "items", WITHIN, *options))
    eventually(lambda: all(map(sleepers, sides)), "the servers are at work")
    process.send_signal(signal.SIGINT)
    assert_fails(client.Answer.of(process, PATIENCE), "interrupted", "Nothing was written")
    eventually(
        lambda: not planted.local.visitors() + planted.remote.visitors(), "both have stopped"
    )
    assert planted.local.contents() == before


@pytest.mark.parametrize("side", ["source", "target"])
def test_a_silent_server_is_an_error(planted: Pair, side: str) -> None:
    before, silent = planted.local.contents(), planted.remote if side == "source" else planted.local
    with Proxy(silent.server.port) as proxy:
        ends = [
            s.conninfo(proxy=proxy if s is silent else None)
            for s in (planted.remote, planted.local)
        ]
        for after, naming in (0, "timeout expired"), (12_000, "silent for"):
            proxy.reset()
            proxy.silence_after(after)
            process = client.start("sync", *ends, "items", WITHIN, "--timeout=1")
            assert_fails(client.Answer.of(process, PATIENCE), side, naming)
    assert planted.local.contents() == before


def test_a_cut_leaves_the_target_unchanged_or_repaired_and_says_which(hosts: Pair) -> None:
    create(hosts, "vector(8)")
    fill(hosts)
    hosts.local.run("CREATE TABLE kept AS TABLE items")
    before, outcomes = hosts.local.contents(), set()
    with Proxy(hosts.local.server.port) as proxy:
        arguments = hosts.peer, hosts.local.conninfo(proxy=proxy), "items", WITHIN, "--seed=1"
        assert client.run("sync", *arguments).status == 0
        total, repaired = proxy.total, hosts.local.contents()
        for cut in [*range(1000, total - 400, total // 8), *range(total - 400, total, 25)]:
            eventually(lambda: not hosts.local.visitors(), "the last run's session has ended")
            hosts.local.run("TRUNCATE items; INSERT INTO items TABLE kept")
            proxy.reset()
            proxy.cut_after(cut)
            answer = client.run("sync", *arguments)
            eventually(lambda: not hosts.local.visitors(), "the run's session has ended")
            said = (
                "done" if answer.status == 0 else "unknown" if "08007" in answer.err else "failed"
            )
            allowed = {"done": [repaired], "unknown": [before, repaired], "failed": [before]}[said]
            assert hosts.local.contents() in allowed, answer.err
            outcomes.add(said)
    assert outcomes >= {"failed", "unknown"}
