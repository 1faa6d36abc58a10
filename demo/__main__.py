"""The demo's story. It exits with 1 if brute force disagrees with any of its steps."""

import sys
import tempfile

from demo.stage import Session, heading, say, shell
from harness.datasets import DIMENSIONS, Drift, embeddings, sentences
from harness.proxy import Proxy
from harness.servers import HOST, SUPERUSER, Server

ROWS = 5000
TOLERANCE = 0.01


def load(side: Session, drift: Drift) -> None:
    for extension in "vector", "robust_recon":
        side.run(f"CREATE EXTENSION {extension}")
    side.run(f"CREATE TABLE items (id int PRIMARY KEY, body text, embedding vector({DIMENSIONS}))")
    rows = zip(sentences(ROWS), embeddings(ROWS, drift), strict=True)
    with side.connection.cursor().copy("COPY items FROM STDIN") as copy:
        for id, (body, embedding) in enumerate(rows, start=1):
            copy.write_row((id, body, str(embedding.tolist())))
    print(f"  COPY {ROWS}")


def connect(local: Session, port: int) -> None:
    """Lets the local server reach the remote one, and defines the brute-force check."""
    local.run("CREATE EXTENSION dblink")
    local.run(f"""
        CREATE SERVER remote FOREIGN DATA WRAPPER dblink_fdw
          OPTIONS (host '{HOST}', port '{port}', dbname 'postgres')""")
    local.run(f"CREATE USER MAPPING FOR CURRENT_USER SERVER remote OPTIONS (user '{SUPERUSER}')")
    say("To check each step, this view fetches the whole remote table and compares every row.")
    local.run(f"""
        CREATE VIEW brute_force AS
        SELECT id, md5(l::text) IS DISTINCT FROM md5(r::text) AS checksum_differs,
               coalesce(l.body <> r.body OR l.embedding <-> r.embedding > {TOLERANCE}, true)
                 AS really_differs
        FROM items AS l FULL JOIN dblink('remote', 'TABLE items')
          AS r (id int, body text, embedding vector) USING (id)""")


def expect_to_name(local: Session, named: list[int]) -> None:
    query = "SELECT id FROM brute_force WHERE really_differs ORDER BY id"
    truth = [id for (id,) in local.connection.execute(query)]
    if sorted(named) != truth:
        sys.exit(f"robust_recon named the rows {sorted(named)}, and brute force {truth}")
    say(f"Brute force names the same {len(truth)} rows.")


def expect_equal(local: Session) -> None:
    [(left,)] = local.run("SELECT count(*) AS still_differ FROM brute_force WHERE really_differs")
    if left:
        sys.exit(f"{left} rows still differ after the repair")


def spoil(local: Session) -> None:
    heading("2. The local copy loses some rows, gains some, and has some changed")
    local.run("DELETE FROM items WHERE id % 250 = 1")
    local.run("INSERT INTO items SELECT -id, body, embedding FROM items WHERE id % 500 = 2")
    local.run("UPDATE items SET body = upper(body) WHERE id % 500 = 3")
    local.run("""
        UPDATE items SET embedding = other.embedding FROM items AS other
        WHERE items.id % 500 = 4 AND other.id = items.id + 1""")
    say("The embeddings differ in their last bits, so a checksum cannot tell which rows matter.")
    local.run("""
        SELECT count(*) FILTER (WHERE checksum_differs) AS by_checksum,
               count(*) FILTER (WHERE really_differs) AS really
        FROM brute_force""")


def repair_by_sketch(local: Session, remote: Session) -> int:
    """Returns the size of the sketch."""
    heading("3. One message: the remote server makes a sketch, and the local one applies it")
    sketch = remote.gset(
        f"SELECT recon.sketch_table('items', tolerance => {TOLERANCE}, capacity => 60) AS sketch"
    )
    [(*_, size)] = local.run(
        "SELECT metric, dimensions, rows, bytes FROM recon.describe(:'sketch')", sketch=sketch
    )
    named = local.run(
        """
        SELECT (key ->> 'id')::int AS id, kind, columns, distance, left(data ->> 'body', 40) AS body
        FROM recon.decode(:'sketch', 'items') ORDER BY abs((key ->> 'id')::int)""",
        sketch=sketch,
    )
    expect_to_name(local, [row[0] for row in named])
    local.run(
        "SELECT inserted, updated, deleted FROM recon.apply(:'sketch', 'items', deletes => true)",
        sketch=sketch,
    )
    expect_equal(local)
    return int(size)


def repair_live(local: Session, remote: Session, wire: Proxy) -> int:
    """Returns the bytes that the sync put on the wire."""
    heading("4. Live: the remote table moves on, and the local server catches up by itself")
    remote.run(f"INSERT INTO items SELECT id + {ROWS}, body, embedding FROM items WHERE id <= 20")
    remote.run("DELETE FROM items WHERE id % 500 = 6")
    remote.run("UPDATE items SET body = body || ' (revised)' WHERE id % 250 = 107")
    say("A live run needs no capacity, and rows arrive exactly. measure helps with the tolerance.")
    local.run("""
        SELECT drift_p99, nearest_p1, suggested_tolerance FROM recon.measure('remote', 'items')""")
    named = local.run(f"""
        SELECT (key ->> 'id')::int AS id, kind, columns
        FROM recon.diff('remote', 'items', tolerance => {TOLERANCE}) ORDER BY id""")
    expect_to_name(local, [row[0] for row in named])
    wire.reset()
    local.run(f"""
        SELECT inserted, updated, deleted, round_trips, seconds
        FROM recon.sync('remote', 'items', tolerance => {TOLERANCE}, deletes => true)""")
    size = wire.total
    expect_equal(local)
    return size


def repair_from_outside(local: Session, remote: Session) -> None:
    heading("6. With the extension on neither server: the client")
    for side in remote, local:
        side.run("DROP EXTENSION robust_recon")
    remote.run("UPDATE items SET body = lower(body) || '!' WHERE id % 1000 = 9")
    local.run("DELETE FROM items WHERE id % 2000 = 10")
    with tempfile.NamedTemporaryFile("w") as services:
        for side in remote, local:
            port = side.connection.info.port
            services.write(f"[{side.prompt}]\nhost={HOST}\nport={port}\nuser={SUPERUSER}\n")
        services.flush()
        table, within = ("service=remote", "service=local", "items"), f"--tolerance={TOLERANCE}"
        for expected, words in (
            (0, ["measure", *table]),
            (1, ["diff", *table, within]),
            (0, ["sync", *table, within]),
        ):
            if (status := shell(*words, PGSERVICEFILE=services.name)) != expected:
                sys.exit(f"robust-recon {words[0]} exited with {status}")
    expect_equal(local)


def size_of_copy(remote: Session) -> int:
    with remote.connection.cursor().copy("COPY items TO STDOUT (FORMAT binary)") as copy:
        return sum(len(block) for block in copy)


def main() -> None:
    heading(f"1. Two servers, each with its own embeddings of the same {ROWS:,} sentences")
    say(
        "The model is all-MiniLM-L6-v2 on both sides, with another batch size and optimiser."
        " The first run downloads it and embeds the sentences, which takes about a minute."
    )
    with (
        Server(18) as local_server,
        Server(18) as remote_server,
        Proxy(remote_server.port) as wire,
        local_server.connect() as local_connection,
        remote_server.connect() as remote_connection,
    ):
        local, remote = Session("local", local_connection), Session("remote", remote_connection)
        load(remote, "base")
        load(local, "rerun")
        connect(local, wire.port)
        spoil(local)
        full = size_of_copy(remote)
        sizes = {
            "a full binary copy": full,
            "the sketch, as bytea": repair_by_sketch(local, remote),
            "the live sync, both ways": repair_live(local, remote, wire),
        }
        heading("5. Bytes")
        for what, size in sizes.items():
            print(f"  {what:<26}{size:>11,}{size / full:>9.1%}")
        repair_from_outside(local, remote)
    say("Both servers are stopped and their files removed.")


if __name__ == "__main__":
    main()
