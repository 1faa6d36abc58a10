"""Hot standbys, pg_cron and the crontab script."""

import subprocess
from contextlib import closing
from pathlib import Path
from tempfile import TemporaryDirectory

from support.checks import agree, reconcile, refused, tally
from support.cluster import EXTENSION, READER, WRITER
from support.methods import LIVE, SKETCH
from support.sides import PATIENCE, Pair, Side, both_protocols, eventually, in_background, only
from support.tables import PLANTED, TOLERANCE, Counts, plant

from harness.servers import Server

CHECK_SCRIPT = Path(__file__).parent.parent / "examples" / "recon-check.sh"
CRON = {"shared_preload_libraries": "pg_cron", "cron.use_background_workers": "on"}


def test_the_peer_may_be_a_hot_standby(items: Pair) -> None:
    items.remote.run(f"GRANT SELECT ON items TO {READER}")
    with (
        items.remote.server.standby() as server,
        closing(Side(server, items.remote.dbname, READER)) as standby,
    ):
        assert standby.value("SELECT pg_is_in_recovery()")
        pair = Pair(items.local, standby, standby.conninfo(READER))
        assert pair.local.one("measure", pair.peer, "items")["rows_sampled"] > 0
        for method in SKETCH, LIVE:
            for key in None, "":
                with items.local.connection.transaction(force_rollback=True):
                    reconcile(method, pair, PLANTED.under(key), key=key)
        assert server.crashes() == []


@both_protocols
def test_a_hot_standby_may_compare_but_not_repair(items: Pair) -> None:
    with (
        items.local.server.standby() as server,
        closing(Side(server, items.local.dbname)) as standby,
    ):
        pair, standby.protocol = Pair.of(standby, items.remote), items.local.protocol
        for method in SKETCH, LIVE:
            assert tally(method.diff(pair)) == PLANTED
            assert method.repair(pair, dry_run=True)["inserted"] == PLANTED.missing
            with refused("25006"):
                method.repair(pair)
        assert server.crashes() == []


@only(15)
def test_pg_cron(remote: Side, major: int) -> None:
    """The jobs run at start-up, since any other schedule could take a minute to come round."""
    with TemporaryDirectory() as directory:
        server = Server(major, CRON, Path(directory))
        with server, closing(Side(server, "postgres")) as local:
            for extension in EXTENSION, "dblink", "pg_cron":
                local.run(f"CREATE EXTENSION {extension}")
            plant(Pair.of(local, remote))
            local.add_server("primary", remote, "dblink_fdw", "postgres")
            for name, more in ("good", "deletes => true"), ("bad", "remote_rel => 'nowhere'"):
                command = f"SELECT recon.sync('primary', 'items', {TOLERANCE}, {more})"
                local.run("SELECT cron.schedule(%s, '@reboot', %s)", name, command)
        with server, closing(Side(server, "postgres")) as local:
            query = """SELECT jobname, status FROM cron.job JOIN cron.job_run_details USING (jobid)
                       WHERE end_time IS NOT NULL ORDER BY 1"""
            eventually(lambda: len(local.rows(query)) == 2, "both jobs have run")
            assert local.rows(query) == [("bad", "failed"), ("good", "succeeded")]
            assert local.rows("SELECT peer, inserted FROM recon.runs") == [("primary", 5)]
            agree(LIVE, Pair.of(local, remote), Counts())
            assert server.crashes() == []


def test_the_crontab_script_tells_three_outcomes_apart(items: Pair) -> None:
    items.run(f"GRANT SELECT ON items TO {READER}, {WRITER}")

    def status(*arguments: str, **variables: str) -> int:
        environment = items.local.server.environment(items.local.dbname, WRITER) | variables
        command = [str(CHECK_SCRIPT), *arguments]
        return subprocess.run(command, env=environment, timeout=PATIENCE, check=False).returncode

    peer = items.remote.conninfo(READER)
    assert status(peer, "items", "0.01") == 1
    LIVE.repair(items, deletes=True)
    assert status(peer, "items", "0.01") == 0
    assert status(peer, "nowhere", "0.01") == 2
    assert status(peer, "items", "much") == 2
    assert status(items.remote.server.conninfo("nowhere", READER), "items", "0.01") == 2
    assert status(peer, "items", "0.01", PGDATABASE="nowhere") == 2
    assert status(peer) == 2


@only(18)
@both_protocols
def test_a_long_run_reports_progress(items: Pair) -> None:
    LIVE.diff(items)
    assert items.local.notices == []
    holder = items.remote.lock()
    run = in_background(lambda: LIVE.diff(items))
    try:
        eventually(lambda: items.local.said("NOTICE"), "progress is reported")
    finally:
        holder.run("COMMIT")
    assert tally(run.result(PATIENCE)) == PLANTED
