"""Small tables, written out in full, for tests of how a repair writes."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from support.checks import refused
from support.methods import Method
from support.sides import Pair, Record, Side


def load(pair: Pair, columns: str, ours: str, theirs: str, options: str = "") -> None:
    """Creates `items` on both sides from two lists of VALUES. `options` are the local table's."""
    for side, rows in (pair.local, ours), (pair.remote, theirs):
        side.run(f"CREATE TABLE items ({columns}) {options if side is pair.local else ''}")
        if rows:
            side.run(f"INSERT INTO items OVERRIDING SYSTEM VALUE VALUES {rows}")


def repair(method: Method, pair: Pair, **options: Any) -> Record:
    """An exact repair of `items`, with deletes."""
    return method.repair(pair, **{"tolerance": 0, "deletes": True} | options)


def mend(method: Method, pair: Pair, **options: Any) -> Record:
    """Asserts that a repair skips nothing, and leaves the two tables with the same text."""
    report = repair(method, pair, **options)
    assert pair.local.contents() == pair.remote.contents()
    assert report["skipped"] == 0
    return report


def everything(side: Side) -> dict[str, list[str]]:
    """The rows of each table in the schema `public`."""
    names = side.column("""SELECT oid::regclass::text FROM pg_class
                           WHERE relkind = 'r' AND relnamespace = 'public'::regnamespace""")
    return {name: side.contents(f"ONLY {name}") for name in names}


@contextmanager
def harmless(side: Side, state: str, naming: Sequence[str] = ()) -> Iterator[None]:
    """Expects an error with a hint, after which every table is as it was."""
    before = everything(side)
    with refused(state, naming=naming) as caught:
        yield
    assert caught.value.diag.message_hint
    assert everything(side) == before


def trigger(side: Side, when: str, body: str, name: str = "watch", prefix: str = "") -> None:
    """Creates a row trigger whose function runs as its owner."""
    side.run(f"""
        CREATE FUNCTION {name}() RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER
            AS $$ BEGIN {body}; RETURN NEW; END $$;
        CREATE {prefix} TRIGGER {name} {when} FOR EACH ROW EXECUTE FUNCTION {name}()""")
