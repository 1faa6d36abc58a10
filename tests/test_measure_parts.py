"""`recon.measure` on tables with several parts, and with columns that each side fills itself."""

from contextlib import closing

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from support.cluster import Cluster
from support.hints import CREATED, PLANTED_NODES, ROWS, SCORE, chunks, pasted
from support.sides import Pair, Record, Side, both_protocols, only


def measure(pair: Pair, **options: object) -> list[Record]:
    return pair.local.call("measure", pair.peer, "items", **options)


def found_nodes(pair: Pair, **options: object) -> set[int]:
    rows = pair.local.call("diff", pair.peer, "items", **options)
    return {int(list(row.values())[-1]["node_id"].split()[1]) for row in rows}


@pytest.mark.parametrize("vector", ["body; title; score", "score; title WITHIN 5; body"])
@both_protocols
def test_each_part_gets_a_row(pair: Pair, key: str | None, vector: str) -> None:
    chunks(pair, own_ids=False, score=SCORE)
    pair.run("UPDATE items SET text = NULL")
    rows = measure(pair, vector=vector, key=key)
    parts = [part.split()[0] for part in vector.split(";")]
    assert [row["details"]["part"] for row in rows] == parts
    for row, part in zip(rows, parts, strict=True):
        query = f"SELECT {part} FROM items WHERE id > 12 ORDER BY id"
        local, remote = (np.c_[side.column(query)] for side in (pair.local, pair.remote))
        drifts = np.linalg.norm(local - remote, axis=1)
        assert row["drift_median"] == pytest.approx(np.median(drifts), rel=0.1)
        assert drifts.max() < row["suggested_tolerance"] < 0.5
        assert f"{part} WITHIN" in row["details"]["vector"]
    assert (rows[0]["details"]["ignore"], pair.local.notices) == (None, [])
    assert found_nodes(pair, vector=rows[0]["details"]["vector"], key=key) == PLANTED_NODES - {10}


def test_a_dense_score_does_not_overlap(pair: Pair) -> None:
    chunks(pair, own_ids=False, score=("float8", "n * 1e-3 + 2000 * drift * cos(n)"))
    rows = measure(pair, vector="body; title; score")
    assert rows[2]["nearest_median"] < rows[2]["drift_p99"] < rows[2]["suggested_tolerance"]
    assert found_nodes(pair, vector=rows[0]["details"]["vector"]) == PLANTED_NODES


NOISE = "hashint4(n + {0} + (1e9 * drift)::int) / 2147483648.0"
"""Is drawn anew on each side."""
EMBEDDING = "ARRAY(SELECT sin(axis) + {0} FROM generate_series(1, 16) AS axis)"
NEARLY_CONSTANT = {
    "one score": "0.5 + drift * cos(n)",
    "a tenth differ": "CASE WHEN n % 10 = 0 THEN n ELSE 0 END + drift * cos(n) ^ 9",
    "half differ": "CASE WHEN n % 2 = 0 THEN n ELSE 0.5 END + drift * cos(n) ^ 9",
    "one differs": "(n = 77)::int + drift * cos(n)",
    "three levels": "n % 3 + drift * cos(n)",
    "a tenth drift": "0.5 + (n % 10 = 0)::int * drift * cos(n)",
    "both sides drift": f"0.5 + 1e-6 * {NOISE.format(0)}",
    "both sides drift, a tenth differ": f"(n % 10 = 0)::int * n + 1e-4 * {NOISE.format(0)}",
    "one embedding": EMBEDDING.format("drift * cos(n * axis)"),
    "one embedding, coarsely": EMBEDDING.format("1000 * drift * cos(n * axis)"),
    "one embedding on both sides": EMBEDDING.format(f"1e-6 * {NOISE.format('999 * axis')}"),
    "one embedding in half": EMBEDDING.format("n % 2 * sin(n * axis) + drift * cos(n * axis)"),
}


@only(18)
@pytest.mark.parametrize("vector", ["body; title; part", "part"])
@pytest.mark.parametrize("name", NEARLY_CONSTANT)
def test_a_nearly_constant_part(pair: Pair, name: str, vector: str) -> None:
    value = NEARLY_CONSTANT[name]
    is_array = value.startswith("ARRAY")
    chunks(pair, own_ids=False, part=("float8[]" if is_array else "float8", value))
    first = "part[1]" if is_array else "part"
    pair.local.run(f"UPDATE items SET {first} = {first} + 0.3 WHERE id = 13")
    ignore = "body, title" if vector == "part" else None
    row = measure(pair, vector=vector, ignore=ignore)[-1]
    query = "SELECT part FROM items WHERE id > 13 ORDER BY id"
    local, remote = (np.c_[side.column(query)] for side in (pair.local, pair.remote))
    assert np.linalg.norm(local - remote, axis=1).max() < row["suggested_tolerance"] < 0.3
    assert pair.local.said("WARNING") == ""
    planted = (PLANTED_NODES | {13}) - ({11, 12} if ignore else set())
    assert found_nodes(pair, vector=row["details"]["vector"], ignore=ignore) == planted


@only(18)
@pytest.mark.parametrize("value", ["1e6 * drift * cos(n)", NOISE.format(0)])
def test_a_part_that_is_no_copy_gets_no_tolerance(pair: Pair, value: str) -> None:
    chunks(pair, own_ids=False, part=("float8", f"0.5 + {value}"))
    assert measure(pair, vector="body; title; part")[2]["suggested_tolerance"] is None
    assert "cannot be measured" in pair.local.said("WARNING")


def test_the_argument_is_quoted_and_keeps_copy(pair: Pair) -> None:
    chunks(pair, own_ids=False, **{"it's; Within": SCORE, "nothing": ("real[]", "NULL")})
    vector = """body COPY; title l1; "it's; Within" WITHIN 1; nothing"""
    details = measure(pair, vector=vector, metric="cosine")[0]["details"]
    assert "cosine COPY; title" in details["vector"]
    assert "in the part 'nothing'" in pair.local.said("WARNING").replace('"', "")
    assert found_nodes(pair, vector=details["vector"]) == PLANTED_NODES
    metrics = [part["metric"] for part in pair.local.one("last_run")["details"]["parts"]]
    assert metrics == ["cosine", "l1", "l2", "cosine"]


@pytest.mark.parametrize("old_peer", [False, True])
def test_a_column_of_each_sides_own_hides_no_twin(
    cluster: Cluster, major: int, local: Side, key: str | None, old_peer: bool
) -> None:
    with closing(cluster.side(major, "remote", "0.1.0" if old_peer else None)) as remote:
        pair = Pair.of(local, remote)
        chunks(pair, own_ids=False, created_at=CREATED)
        (row,) = measure(pair, vector="body", key=key, ignore="title LOCAL")
        details = row["details"]
        assert details["twins"] > ROWS - 10
        assert (details["ignore"], local.said("WARNING")) == ("title LOCAL, created_at", "")
        assert pasted(local.said("NOTICE")) == {"ignore": details["ignore"]}
        options = {name: details[name] for name in ("vector", "ignore")}
        assert found_nodes(pair, key=key, **options) == PLANTED_NODES - {12}


def test_each_column_gets_the_word_that_it_needs(pair: Pair) -> None:
    chunks(
        pair,
        token=("uuid UNIQUE DEFAULT gen_random_uuid()", "gen_random_uuid()"),
        code=("bit(32)", "hashfloat8(n + drift)::bit(32)"),
        noise=("float8", "random()"),
        score=SCORE,
    )
    (row,) = measure(pair, vector="body", key="node_id")
    assert row["details"]["ignore"] == "id LOCAL, title COPY, token LOCAL, code COPY, noise, score"
    assert row["details"]["drifting"] == ["title", "score"]
    assert pasted(pair.local.said("NOTICE")) == {
        "vector": "body; title; score",
        "ignore": "id LOCAL, token LOCAL, code COPY, noise",
    }


@only(18)
@pytest.mark.parametrize("metric", ["l2", "l1", "cosine"])
@both_protocols
def test_sparse_vectors_and_arrays_of_vectors(pair: Pair, key: str | None, metric: str) -> None:
    elements = """SELECT string_agg(format('%s:%s', 20 * i + (hashint4(n + 999 * i) & 3),
                                           2 + sin(n * i) + 10 * drift), ',')
                  FROM generate_series(1, 20) AS i"""
    tokens = """ARRAY(SELECT ARRAY[sin(n * i), cos(n + i), n % 7 + drift]::vector
                      FROM generate_series(1, 3 + n % 2) AS i)"""
    sparse = ("sparsevec", f"format('{{%s}}/1000000000', ({elements}))::sparsevec")
    chunks(pair, own_ids=False, terms=sparse, tokens=("vector[]", tokens))
    options = {"key": key, "ignore": "body, title"}
    terms, tokens_row = measure(pair, vector=f"terms {metric}; tokens", **options)
    dense = np.zeros((ROWS, 500))
    for row, text in zip(dense, pair.remote.column("SELECT terms::text FROM items"), strict=True):
        for element in text[1 : text.index("}")].split(","):
            index, value = element.split(":")
            row[int(index)] = float(value)
    apart = cdist(dense, dense, {"l2": "euclidean", "l1": "cityblock"}.get(metric, metric))
    assert terms["nearest_median"] == pytest.approx(np.median(np.sort(apart)[:, 1]), rel=0.02)
    assert tokens_row["details"]["twins"] > ROWS - 10
    nodes = found_nodes(pair, vector=terms["details"]["vector"], **options)
    assert nodes == PLANTED_NODES - {11, 12}
