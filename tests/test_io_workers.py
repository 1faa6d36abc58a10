"""A scan makes its own reads only if the table is cached and no core is idle."""

import os
from collections.abc import Iterator
from pathlib import Path

import pytest
from support.sides import Side, only

pytestmark = only(18)


@pytest.fixture
def file(local: Side) -> Iterator[int]:
    """That of a table of 16 MB, which the kernel has cached."""
    local.run("""
        CREATE TABLE items AS
        SELECT id, array_fill(id::real, ARRAY[400]) AS v FROM generate_series(1, 8000) AS id;
        CREATE FUNCTION reads_itself(int) RETURNS bool LANGUAGE plpgsql STABLE
            AS $$ BEGIN RETURN current_setting('effective_io_concurrency') = '0'; END $$""")
    local.run("CHECKPOINT")
    name = local.value(
        "SELECT current_setting('data_directory') || '/' || pg_relation_filepath('items')"
    )
    with Path(name).open("rb") as opened:
        opened.read()
        os.fsync(opened.fileno())
        try:
            os.preadv(opened.fileno(), [bytearray(1)], 0, os.RWF_NOWAIT)
        except OSError:
            pytest.skip("this file system does not say what is cached")
        yield opened.fileno()


def reads_itself(side: Side, cores: int, workers: int) -> bool:
    usable = sorted(os.sched_getaffinity(0))
    if len(usable) < cores:
        pytest.skip(f"it needs {cores} cores")
    session = side.session()
    os.sched_setaffinity(session.connection.info.backend_pid, usable[:cores])
    session.run(f"SET max_parallel_workers_per_gather = {workers}")
    sketch = session.sketch(tolerance=0.01, key="id", filter="reads_itself(id)")
    assert session.value("SHOW effective_io_concurrency") != "0"
    return {0: False, 8000: True}[session.one("describe", sketch)["rows"]]


@pytest.mark.usefixtures("file")
@pytest.mark.parametrize(
    ("cores", "workers", "itself"), [(1, 0, True), (2, 0, False), (2, 2, True)]
)
def test_a_cached_table(local: Side, cores: int, workers: int, itself: bool) -> None:
    assert reads_itself(local, cores, workers) == itself


def test_a_table_on_disk_keeps_the_workers(local: Side, file: int) -> None:
    os.posix_fadvise(file, 0, 0, os.POSIX_FADV_DONTNEED)
    assert not reads_itself(local, 1, 0)
