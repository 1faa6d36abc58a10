"""`peer` means what it means to libpq: lists of hosts, URIs, services, and every option."""

import socket
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from tempfile import TemporaryDirectory

import psycopg
import pytest
from support.checks import refused, tally
from support.cluster import EXTENSION, READER, SHARED, WRITER
from support.methods import LIVE
from support.sides import PATIENCE, Pair, Side, eventually, in_background, only, text_of
from support.tables import PLANTED, plant

from harness.servers import HOST, PASSWORD, Server

LOGIN = f"dbname={SHARED} user={READER} password={PASSWORD}"
SECRET = "hunter2hunter2"


@pytest.fixture
def ports(items: Pair) -> Iterator[dict[str, int]]:
    """Ports by what they do. The kernel accepts for the silent one, which never reads."""
    items.remote.run(f"GRANT SELECT ON items TO {READER}")
    items.local.run(f"GRANT ALL ON items TO {WRITER}")
    with socket.create_server((HOST, 0)) as silent, socket.socket() as closed:
        closed.bind((HOST, 0))
        yield {
            "silent": silent.getsockname()[1],
            "closed": closed.getsockname()[1],
            "good": items.remote.server.port,
            "other": items.local.server.port,
        }


def lists(ports: dict[str, int], order: str) -> tuple[str, str]:
    """The values of `host` and `port` for these ports."""
    names = order.split()
    return ",".join([HOST] * len(names)), ",".join(str(ports[name]) for name in names)


def keywords(ports: dict[str, int], order: str, more: str = "") -> str:
    return "host={} port={} connect_timeout=1 ".format(*lists(ports, order)) + f"{LOGIN} {more}"


def reaches(local: Side, items: Pair, peer: str) -> None:
    assert tally(LIVE.diff(Pair(local, items.remote, peer))) == PLANTED
    assert local.value("SELECT dblink_get_connections()") is None


def add_server(local: Side, ports: dict[str, int], order: str) -> None:
    hosts, numbers = lists(ports, order)
    local.run(f"""
        CREATE SERVER main FOREIGN DATA WRAPPER dblink_fdw
            OPTIONS (host '{hosts}', port '{numbers}', dbname '{SHARED}', connect_timeout '1');
        CREATE USER MAPPING FOR PUBLIC SERVER main
            OPTIONS (user '{READER}', password '{PASSWORD}')""")


@pytest.mark.parametrize("order", ["closed good", "silent good", "closed silent good silent"])
def test_a_list_of_hosts_fails_over(items: Pair, ports: dict[str, int], order: str) -> None:
    peer = keywords(ports, order, r"application_name='it\'s \\ me'")
    reaches(items.local.session(WRITER), items, peer)


@only(18)
def test_other_ways_to_list_hosts(items: Pair, ports: dict[str, int]) -> None:
    places = f"{HOST}:{ports['silent']},{HOST}:{ports['good']}"
    uri = f"postgresql://{READER}:{PASSWORD}@{places}/{SHARED}?connect_timeout=1"
    reaches(items.local, items, uri)
    addresses = keywords(ports, "silent good").replace("host=", "host='' hostaddr=")
    reaches(items.local, items, addresses)


@only(18)
@pytest.mark.parametrize(
    ("order", "option"),
    [
        ("good silent", "target_session_attrs=prefer-standby"),
        ("silent good silent", "load_balance_hosts=random"),
    ],
)
def test_options_that_change_the_order(
    items: Pair, ports: dict[str, int], order: str, option: str
) -> None:
    items.local.run("SET recon.peer_timeout = '500ms'")
    peer = keywords(ports, order, option).replace("connect_timeout=1", "")
    for _ in range(3):
        reaches(items.local, items, peer)


def test_a_foreign_server_fails_over_under_dblinks_rules(
    items: Pair, ports: dict[str, int]
) -> None:
    add_server(items.local, ports, "silent good")
    writer = items.local.session(WRITER)
    with refused("42501"):
        reaches(writer, items, "main")
    items.local.run(f"GRANT USAGE ON FOREIGN SERVER main TO {WRITER}")
    # Without the server's own connect_timeout, the statement would time out first.
    writer.run("SET statement_timeout = '9s'; SET debug_print_plan = on")
    writer.run("SET debug_pretty_print = off; SET client_min_messages = log")
    reaches(writer, items, "main")
    plans = " ".join(writer.said("LOG").split())
    assert " ".join(map(str, b"main")) in plans
    assert " ".join(map(str, PASSWORD.encode())) not in plans

    items.local.run("ALTER USER MAPPING FOR PUBLIC SERVER main OPTIONS (SET user 'postgres')")
    with refused("2F003", naming=["password"]):
        reaches(writer, items, "main")
    items.local.run("DROP USER MAPPING FOR PUBLIC SERVER main")
    with refused("42704", ours=False):
        reaches(writer, items, "main")


@only(18)
def test_a_service_fails_over(
    items: Pair, ports: dict[str, int], major: int, monkeypatch: pytest.MonkeyPatch
) -> None:
    hosts, numbers = lists(ports, "silent good")
    with TemporaryDirectory() as home:
        Path(home).chmod(0o755)
        services = Path(home) / ".pg_service.conf"
        services.write_text(f"[main]\nhost={hosts}\nport={numbers}\nconnect_timeout=1\n")
        services.chmod(0o644)
        monkeypatch.setenv("HOME", home)
        with Server(major) as server, closing(Side(server, "postgres")) as local:
            local.run(f"CREATE EXTENSION {EXTENSION}; CREATE EXTENSION dblink")
            items.remote.run("DROP TABLE items")
            plant(Pair.of(local, items.remote))
            items.remote.run(f"GRANT SELECT ON items TO {READER}")
            local.run("SET statement_timeout = '9s'")
            reaches(local, items, f"service=main {LOGIN}")
            with refused("08001", naming=["absent"]):
                reaches(local, items, f"service=absent {LOGIN}")


@pytest.mark.parametrize("order", ["silent silent", "silent closed"])
def test_no_host_answers(items: Pair, ports: dict[str, int], order: str) -> None:
    with refused("08001", naming=[str(ports["silent"])]):
        reaches(items.local, items, keywords(ports, order))
    assert items.local.value("SELECT dblink_get_connections()") is None


def test_a_host_that_turns_the_login_down_ends_the_search(
    items: Pair, ports: dict[str, int]
) -> None:
    items.local.run(f"ALTER ROLE {READER} NOLOGIN")
    try:
        with refused("08001", naming=["not permitted to log in"]):
            reaches(items.local, items, keywords(ports, "silent other good"))
    finally:
        items.local.run(f"ALTER ROLE {READER} LOGIN")


@only(18)
def test_failing_over_can_be_stopped(items: Pair, ports: dict[str, int]) -> None:
    peer = keywords(ports, "silent " * 60 + "good")
    for timeout in "1s", "1500ms":
        items.local.run(f"SET statement_timeout = '{timeout}'")
        with refused("57014"):
            reaches(items.local, items, peer)
    items.local.run("RESET statement_timeout")
    watcher = items.local.session()
    run = in_background(lambda: reaches(items.local, items, peer))
    waiting = "SELECT FROM pg_stat_activity WHERE wait_event = 'DblinkConnect'"
    eventually(lambda: watcher.rows(waiting), "it connects")
    items.local.connection.cancel_safe()
    with refused("57014"):
        run.result(PATIENCE)


@only(18)
def test_the_word_password_is_no_password(items: Pair, ports: dict[str, int]) -> None:
    peer = f"host={HOST} port={ports['good']} {LOGIN}"
    with refused("08001", naming=[HOST, 'requirement "password" failed']):
        reaches(items.local, items, f"{peer} require_auth=password")
    more = "require_auth=password,scram-sha-256 options='-c password_encryption=md5'"
    LIVE.repair(Pair(items.local, items.remote, f"{peer} {more}"))
    logged = items.local.value("SELECT peer FROM recon.runs ORDER BY finished DESC LIMIT 1")
    assert logged == f"host={HOST} port={ports['good']} dbname={SHARED} user={READER}"


@pytest.mark.parametrize(
    ("peer", "named"),
    [
        ("nowhere", "no foreign server has this name"),
        ("host={host} port={port} sslmod=require", "sslmod"),
        ("host={host} port={port} password={secret} sslmode=maybe", "maybe"),
        ("postgresql://u:{secret}@{host}:{port}/a%40b?sslmode=maybe", "dbname=a@b"),
        ("postgresql://{host}:{port}/%ff", r"dbname=\xff"),
        ("host={host} port={port} user= password={secret}", "withheld"),
        ("host={host} port={port} user=u {secret}", "withheld"),
        ("postgresql://u:a@{secret}@{host}:{port}/db?sslmode=maybe", "withheld"),
        ("postgresql://u:1/{secret}@{host}:{port}/db?sslmode=maybe", "withheld"),
        ("postgresql://{host}:{port}?password=a@{secret}?sslmode=maybe", "withheld"),
        ("postgresql://{host}:{secret}", "withheld"),
        ("u:{secret}@{host}:{port}/db?sslmode=require", "withheld"),
    ],
)
def test_an_error_names_the_cause_and_no_password(
    items: Pair, ports: dict[str, int], peer: str, named: str
) -> None:
    """Where a slip makes a host of something else, `sslmode` stops libpq before it looks it up."""
    peer = peer.format(host=HOST, port=ports["closed"], secret=SECRET)
    with pytest.raises(psycopg.errors.SqlclientUnableToEstablishSqlconnection) as caught:
        items.local.run("SELECT recon.diff(%s, 'items', 0.01)", peer)
    said = text_of(caught.value.diag)
    assert (named in said, SECRET in said) == (True, False)
