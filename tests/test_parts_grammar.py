"""How the arguments `vector` and `ignore` are read, and what they refuse."""

from typing import Any

import pytest
from support import hybrid
from support.checks import agree, ids, refused
from support.hybrid import PARTS, changed_columns, move
from support.methods import LIVE, Method
from support.sides import Pair, both_protocols
from support.tables import Counts

REST = "title_embedding, lon, lat"


@pytest.fixture
def drifted(pair: Pair) -> Pair:
    hybrid.create(pair, 50)
    move(pair.local, 1, "embedding")
    move(pair.local, 2, "score")
    return pair


def test_spellings_of_the_same_parts(method: Method, drifted: Pair) -> None:
    for vector in (
        "embedding;score WITHIN 1e-6",
        "EMBEDDING within .01 L2 ; Score Within 0.000001",
        '\n"embedding"\tl2;\n"score"\nWITHIN\n1E-6\tL1  copy\n',
        "score WITHIN +1e-6; embedding",
    ):
        differences = method.diff(drifted, vector=vector, ignore=REST)
        assert changed_columns(differences) == {1: ["embedding"], 2: ["score"]}, vector


def test_only_a_part_without_within_takes_the_arguments(method: Method, drifted: Pair) -> None:
    drifted.local.run(
        "UPDATE items SET embedding = ARRAY(SELECT 2 * unnest(embedding)) WHERE id = 3"
    )
    options: dict[str, Any] = {"ignore": "score, lon, lat", "metric": "cosine", "tolerance": 0.1}
    agree(method, drifted, Counts(), vector="embedding; title_embedding", **options)
    agree(method, drifted, Counts(), vector="title_embedding WITHIN 1; embedding", **options)
    for vector in (
        "embedding WITHIN 0.01; title_embedding",
        "title_embedding; embedding WITHIN 0.01",
    ):
        agree(method, drifted, Counts(changed=2), vector=vector, **options)
    agree(method, drifted, Counts(changed=1), vector="title_embedding; embedding l2", **options)


def test_tolerance_may_be_left_out_when_no_part_needs_it(method: Method, drifted: Pair) -> None:
    options: dict[str, Any] = {"tolerance": None, "ignore": REST}
    vector = "embedding WITHIN 0.01; score WITHIN 1e-6"
    agree(method, drifted, Counts(changed=2), vector=vector, **options)
    for vector in "embedding WITHIN 0.01; score", "score; embedding WITHIN 0.01":
        with refused("22023", naming=["score", "WITHIN"]):
            method.diff(drifted, vector=vector, **options)
    options["ignore"] += ", score"
    agree(method, drifted, Counts(changed=1), vector="embedding WITHIN 0.01", **options)


def test_columns_may_be_called_as_the_keywords_are(method: Method, pair: Pair) -> None:
    pair.run("""CREATE TABLE items (id int PRIMARY KEY, within float8, copy float8, l1 float8,
                                    local text, "a; b WITHIN 1" float8)""")
    pair.local.run("INSERT INTO items VALUES (1, 1, 1, 1, 'x', 1), (2, 2, 2, 2, 'x', 2)")
    pair.remote.run(
        "INSERT INTO items VALUES (1, 1.001, 1.1, 1.1, 'y', 1.001), (2, 2, 3, 2, 'y', 2)"
    )
    vector = 'within; copy, l1 WITHIN 0.5 l1 COPY; "a; b WITHIN 1"'
    differences = method.diff(pair, vector=vector, ignore="local LOCAL")
    assert changed_columns(differences) == {2: ["copy", "l1"]}


def test_what_0_1_0_read_as_a_column_still_is_one(method: Method, pair: Pair) -> None:
    pair.run('CREATE TABLE items (id int PRIMARY KEY, a float8, b float8, "a;b" float8)')
    pair.local.run("INSERT INTO items VALUES (1, 1, 1, 1), (2, 2, 2, 2)")
    pair.remote.run("INSERT INTO items VALUES (1, 1, 1, 1.001), (2, 2.001, 2, 2)")
    assert changed_columns(method.diff(pair, vector="a;b")) == {2: ["a"]}
    assert changed_columns(method.diff(pair, vector="a; b")) == {1: ["a;b"]}


def test_malformed_parts_are_refused(method: Method, drifted: Pair) -> None:
    for vector, naming in {
        "embedding;": "embedding;",
        "; score": "; score",
        "embedding;; score": ";;",
        "embedding score": "embedding score",
        "embedding WITHIN": "WITHIN",
        "embedding WITHIN much": "much",
        "embedding WITHIN 1 2": "2",
        "embedding WITHIN 1 l7": "l7",
        "embedding cosine WITHIN 1": "WITHIN",
        "embedding WITHIN 1 COPY l2": "COPY l2",
        "embedding LOCAL": "LOCAL",
        "embedding WITHIN -1": "tolerance",
        "embedding; score WITHIN NaN": "tolerance",
        "embedding; score WITHIN Infinity": "tolerance",
        'embedding; "score': '"score',
        "embedding; embedding WITHIN 1": "twice",
        "lon, lat; lat": "twice",
        "embedding; id": "id",
        "embedding; title": "text",
        "embedding; title_embedding, score": "title_embedding",
        "embedding; score WITHIN 1 hamming": "hamming",
    }.items():
        with refused("22023", naming=[naming]):
            method.diff(drifted, vector=vector)
    with refused("22023", naming=["score"]):
        method.diff(drifted, vector="embedding; score", ignore="score")
    with refused("42703", naming=["scroe"]):
        method.diff(drifted, vector="embedding; scroe WITHIN 1")


def test_malformed_words_in_ignore_are_refused(drifted: Pair) -> None:
    for ignore in "title KEEP", "title LOCAL COPY", "title LOCAL,", "title LOCAL, title COPY":
        with refused("22023", naming=["ignore"]):
            LIVE.diff(drifted, vector=PARTS, ignore=ignore)
        with refused("22023", naming=["ignore"]):
            drifted.remote.sketch(tolerance=0.01, vector=PARTS, ignore=ignore)
    for ignore in "titel LOCAL", "titel COPY":
        with refused("42703", naming=["titel"]):
            LIVE.repair(drifted, vector=PARTS, ignore=ignore)


def test_among_several_parts_cosine_on_one_number_is_refused(method: Method, drifted: Pair) -> None:
    for vector in "embedding; score", "score; embedding", "embedding; score WITHIN 1 cosine":
        with refused("22023", naming=["score", "cosine", "WITHIN"]):
            method.diff(drifted, vector=vector, metric="cosine", ignore=REST)
    drifted.remote.run("UPDATE items SET score = -score WHERE id = 9")
    alone = method.diff(drifted, vector="score", metric="cosine", ignore=f"embedding, {REST}")
    assert ids(alone, "changed") == [9]


@both_protocols
def test_a_part_that_the_peer_lacks_or_cannot_measure_is_named(drifted: Pair) -> None:
    drifted.remote.run("ALTER TABLE items ALTER score TYPE text")
    with refused("42804", naming=["score"]):
        LIVE.diff(drifted, vector=PARTS)
    drifted.remote.run("ALTER TABLE items DROP score")
    with refused("42703", naming=["score"]):
        LIVE.diff(drifted, vector=PARTS)
