"""Columns that are compared exactly: JSON by its meaning, and vectors in binary."""

import pytest
from support.checks import ids, reconcile
from support.hybrid import binary_size, traffic, traffic_for_rows
from support.methods import LIVE, NATIVE, SKETCH, Method
from support.sides import Pair, both_protocols, only
from support.tables import Counts, point

pytestmark = pytest.mark.repairs

DOCUMENTS = [
    ('{"boost": 1.0}', '{"boost": 1}'),
    ('{"a": 1e2, "b": [0.50, -0]}', '{ "b":[5e-1,0.0],"a":100 }'),
    ('{"a": 1, "a": 2}', '{"a": 2}'),
    ('"\\u00e9"', '"é"'),
    ('{"é": 1.10, "zz": {"日": 2}}', '{"zz": {"日": 2.0}, "é": 1.1}'),
    ("null", "null"),
    (None, None),
    ('{"boost": 1.01}', '{"boost": 1}'),
    ('{"boost": 10}', '{"boost": 1}'),
    ('{"boost": "1.0"}', '{"boost": "1"}'),
    ('{"1.0": 1}', '{"1": 1}'),
    ("[1, 2]", "[2, 1]"),
    ("[1]", "1"),
    ("null", None),
]


def load(pair: Pair, types: tuple[str, str], values: list[tuple[str | None, str | None]]) -> None:
    for n, (side, kind) in enumerate(zip((pair.local, pair.remote), types, strict=True)):
        side.run(f"CREATE TABLE items (id int PRIMARY KEY, value {kind})")
        for row, both in enumerate(values):
            side.run("INSERT INTO items VALUES (%s, %s)", row, both[n])


@pytest.mark.parametrize(
    "types", [("jsonb", "jsonb"), ("json", "jsonb"), ("jsonb", "json")], ids=" against ".join
)
def test_documents_compare_as_jsonb_does(
    method: Method, pair: Pair, key: str | None, types: tuple[str, str]
) -> None:
    load(pair, types, DOCUMENTS)
    differs = "SELECT %s::jsonb IS DISTINCT FROM %s::jsonb"
    unequal = [n for n, both in enumerate(DOCUMENTS) if pair.local.value(differs, *both)]
    assert len(unequal) == 7
    differences = method.diff(pair, tolerance=0, key=key)
    assert ids(differences, "changed" if key is None else "missing") == unequal
    equal = "SELECT value::text FROM items WHERE id <> ALL (%s) ORDER BY id"
    before = pair.local.column(equal, unequal)
    reconcile(method, pair, Counts(changed=7).under(key), tolerance=0, key=key)
    assert pair.local.column(equal, unequal) == before
    assert pair.local.said("WARNING") == ""


UNHELD = ['"\\u0000"', '{"\\ud800": 1}', '["\\udc00\\ud800"]', "1e131072", "[1e-16384]"]
HELD = [
    '"\\\\u0000 \\ud83d\\ude00 \\u0001\\u007f\\/\\b\\n 1e99999"',
    '{"bb": [], "a": {}, "\\u0061": [true, null], "\\"": 0}',
    "[0e5, -0.00, 0.012e1, 1.50E+1, 12e-5, -1e3, 1e300]",
    "[" * 500 + "]" * 500,
]


@pytest.mark.parametrize("types", [("json", "jsonb"), ("jsonb", "json")], ids=" against ".join)
def test_a_document_that_jsonb_cannot_hold_differs(
    method: Method, pair: Pair, key: str | None, types: tuple[str, str]
) -> None:
    rows = [(text, '"?"') for text in UNHELD] + [(text, text) for text in HELD]
    load(pair, types, [(a, b) if types[0] == "json" else (b, a) for a, b in rows])
    found = method.diff(pair, tolerance=0, key=key)
    assert ids(found, "changed" if key is None else "missing") == list(range(len(UNHELD)))
    shown = {row["data"]["value"] for row in found if row["kind"] != "extra"}
    assert shown == ({"?"} if types[0] == "json" else set(UNHELD))
    if types[0] == "json":
        method.repair(pair, tolerance=0, key=key, deletes=True)
        assert pair.local.value("SELECT count(*) FROM items WHERE value::text = '\"?\"'") == len(
            UNHELD
        )


def test_two_json_columns_compare_by_their_text(method: Method, pair: Pair) -> None:
    load(pair, ("json", "json"), DOCUMENTS)
    reconcile(method, pair, Counts(changed=sum(a != b for a, b in DOCUMENTS)), tolerance=0)
    assert pair.local.contents() == pair.remote.contents()


@pytest.mark.parametrize("types", [("json", "jsonb"), ("jsonb", "json")], ids=" against ".join)
@pytest.mark.parametrize("word", ["", "COPY"])
@both_protocols
def test_an_ignored_document_is_copied_into_the_other_type(
    pair: Pair, types: tuple[str, str], word: str
) -> None:
    load(pair, types, [(None, '{"b": 1, "a": [2]}')])
    pair.local.run("TRUNCATE items")
    LIVE.repair(pair, tolerance=0, ignore=f"value {word}")
    assert pair.local.value("SELECT value::jsonb FROM items") == {"a": [2], "b": 1}


BASE64 = 4 / 3
FINDING = 4000
"""Bytes for describing the table, and for finding 50 rows at a few dozen each."""

SECOND = {
    "vector(256)": point("-id", 256),
    "halfvec(256)": point("-id", 256),
    "sparsevec(256)": f"{point('-id', 256)}::vector",
    "vector[]": f"ARRAY[{point('-id', 128)}::vector, {point('id', 128)}::vector]",
    "bit(2048)": "('x' || repeat(md5(id::text), 16))::bit(2048)",
}


def second_vector(pair: Pair, kind: str, value: str) -> int:
    """Two tables of which the local one lacks half the rows, and the binary size of those."""
    for side, rows in (pair.local, 50), (pair.remote, 100):
        side.run(f"""
            CREATE TABLE items (id bigint PRIMARY KEY, embedding vector(8), second {kind});
            INSERT INTO items SELECT id, {point("id")}, {value}
            FROM generate_series(1, {rows}) AS id""")
    return binary_size(pair.remote, "id > 50")


@only(18)
@pytest.mark.parametrize("kind", SECOND)
@pytest.mark.parametrize("ignore", [None, "second", "second COPY"])
@both_protocols
def test_a_second_vector_travels_in_binary(
    pair: Pair, key: str | None, kind: str, ignore: str | None
) -> None:
    size = second_vector(pair, kind, SECOND[kind])
    options = {"vector": "embedding", "ignore": ignore, "key": key}
    report = LIVE.repair(pair, **options)
    assert pair.local.contents() == pair.remote.contents()
    if pair.local.protocol == "stock" and ignore:
        # It takes the rows for narrow, and then fetches a few equal ones to save a round.
        assert report["details"]["rows_fetched"] <= 75
        size = size * report["details"]["rows_fetched"] // 50
    assert traffic_for_rows(pair, report, **options) <= BASE64 * size + FINDING


@only(18)
def test_a_drifting_halfvec_travels_as_halves(pair: Pair, key: str | None) -> None:
    size = second_vector(pair, "halfvec(256)", SECOND["halfvec(256)"])
    options = {"vector": "second", "key": key}
    report = NATIVE.repair(pair, **options)
    assert pair.local.contents() == pair.remote.contents()
    assert traffic_for_rows(pair, report, **options) <= BASE64 * size + FINDING


@only(18)
@both_protocols
def test_a_second_array_travels_as_its_numbers(pair: Pair) -> None:
    size = second_vector(pair, "real[]", point("-id", 256))
    report = LIVE.repair(pair, vector="embedding")
    assert pair.local.contents() == pair.remote.contents()
    assert traffic(report) <= size


@only(18)
@pytest.mark.parametrize("kind", SECOND)
def test_a_sketch_of_format_2_holds_a_second_vector_in_binary(pair: Pair, kind: str) -> None:
    second_vector(pair, kind, SECOND[kind])
    report = SKETCH.repair(pair, vector="embedding WITHIN 0.01", capacity=50)
    seconds = "SELECT id, second::text FROM items ORDER BY id"
    assert pair.local.rows(seconds) == pair.remote.rows(seconds)
    pair.remote.run("""CREATE TABLE sent AS
                       SELECT id, embedding, record_send(ROW(second)) AS second FROM items""")
    as_bytes = pair.remote.sketch("sent", vector="embedding WITHIN 0.01", key="id", capacity=50)
    assert traffic(report) <= 1.05 * pair.remote.one("describe", as_bytes)["bytes"]


@pytest.mark.parametrize("kind", ["real[]", "float8[]"])
def test_a_second_array_is_still_compared_by_value(
    method: Method, pair: Pair, key: str | None, kind: str
) -> None:
    same = [("{0,NaN}", "{-0,-NaN}"), ("{{0},{1}}", "{{-0},{1}}"), ("{}", "{}"), (None, None)]
    other = [
        "{1,2}",
        "{1,2.000001}",
        "{{1,2}}",
        "[0:1]={1,2}",
        "{1,NULL}",
        "{Infinity}",
        "{}",
        None,
    ]
    load(pair, (kind, kind), [*same, *zip(other[1:], other[:-1], strict=True)])
    pair.run("ALTER TABLE items ADD score float8 DEFAULT 1")
    options = {"vector": "score WITHIN 0.01", "key": key}
    differences = method.diff(pair, **options)
    unequal = list(range(len(same), len(same) + len(other) - 1))
    assert ids(differences, "changed" if key is None else "missing") == unequal
    method.repair(pair, deletes=True, **options)
    copied = f"SELECT value::text FROM items WHERE id >= {len(same)} ORDER BY id"
    assert pair.local.rows(copied) == pair.remote.rows(copied)


@only(18)
@pytest.mark.parametrize(
    ("kind", "ours", "theirs"),
    [
        ("vector", "[0,1]", "[-0,1]"),
        ("halfvec", "[0,1]", "[-0,1]"),
        ("vector[]", '{"[0,1]",NULL}', '{"[-0,1]",NULL}'),
    ],
)
def test_a_second_vector_takes_its_zeros_by_value(
    method: Method, pair: Pair, kind: str, ours: str, theirs: str
) -> None:
    load(pair, (kind, kind), [(ours, theirs), (ours, ours.replace("1", "-1"))])
    pair.run("ALTER TABLE items ADD score float8 DEFAULT 1")
    (changed,) = method.diff(pair, vector="score WITHIN 0.01")
    assert (changed["key"], changed["columns"]) == ({"id": 1}, ["value"])
    assert "-1" in str(changed["data"]["value"])


@pytest.mark.parametrize("ignore", [None, "second"])
@both_protocols
def test_a_second_array_may_be_longer_than_a_part(pair: Pair, ignore: str | None) -> None:
    pair.run("CREATE TABLE items (id int PRIMARY KEY, v real[], second real[])")
    pair.remote.run("INSERT INTO items VALUES (1, '{1}', array_fill(1.5, '{300000}'))")
    assert ids(LIVE.diff(pair, vector="v", ignore=ignore), "missing") == [1]
    LIVE.repair(pair, vector="v", ignore=ignore)
    assert pair.local.contents() == pair.remote.contents()


@only(18)
@pytest.mark.parametrize(
    ("kind", "element"), [("real[]", "2.5"), ("float8[]", "0.1"), ("vector[]", "[2]")]
)
@pytest.mark.parametrize("vector", ["score WITHIN 0.01", "value WITHIN 0.01", "value WITHIN 0"])
def test_an_array_that_once_held_a_null_equals_one_that_never_did(
    method: Method, pair: Pair, kind: str, element: str, vector: str
) -> None:
    whole, holed = f'{{"{element}","{element}"}}', f'{{"{element}",NULL}}'
    load(pair, (kind, kind), [(whole, holed), (whole, holed)])
    pair.run("ALTER TABLE items ADD score float8 DEFAULT 1")
    pair.remote.run(f"UPDATE items SET value[2] = '{element}' WHERE id = 0")
    reconcile(method, pair, Counts(changed=1), vector=vector)
    assert pair.local.contents() == pair.remote.contents()


@only(15)
def test_json_that_jsonb_cannot_hold_is_listed_as_its_text(method: Method, pair: Pair) -> None:
    odd = [r'{"a": "\u0000"}', r'"\ud800"', r'["\udc00\ud800"]', "1e999999", "[1e-20000]"]
    plain = {r'"\\u0000"': r"\u0000", r'"\ud83d\ude00"': "😀", r'["\"1e999999"]': ['"1e999999']}
    load(pair, ("json", "json"), [(None, text) for text in [*odd, *plain]])
    listed = sorted(method.diff(pair, tolerance=0), key=lambda row: row["key"]["id"])
    assert [row["data"]["value"] for row in listed] == [*odd, *plain.values()]
