"""A hint gives the argument to paste, and pasting it works."""

import psycopg
import pytest
from support.checks import refused
from support.hints import CREATED, PARTS, PLANTED_NODES, SCORE, chunks, differing_nodes, pasted
from support.repairs import trigger
from support.sides import Pair, Record, both_protocols


def sync(pair: Pair, **options: object) -> Record:
    pair.local.notices.clear()
    return pair.local.one("sync", pair.peer, "items", **{"deletes": True} | options)


def refusal(pair: Pair, state: str, **options: object) -> psycopg.Error:
    before = pair.local.contents()
    with refused(state) as caught:
        sync(pair, **options)
    assert pair.local.contents() == before
    return caught.value


@both_protocols
def test_a_new_user_gets_there_by_hints_alone(pair: Pair) -> None:
    chunks(pair, created_at=CREATED, updated_at=CREATED)
    own = "SELECT id, node_id, created_at FROM items WHERE node_id <> 'node 0'"
    before = set(pair.local.rows(own))
    assert differing_nodes(pair) == PLANTED_NODES

    assert "recon.measure(" in str(refusal(pair, "22023").diag.message_hint)
    with refused("22023") as caught:
        pair.local.call("measure", pair.peer, "items")
    details = pair.local.call("measure", pair.peer, "items", **pasted(caught.value))[0]["details"]
    options = {name: details[name] for name in ("vector", "key", "ignore")}
    assert pasted(pair.local.said("WARNING")).items() <= options.items()
    report = sync(pair, **options)

    assert (differing_nodes(pair), pair.local.notices) == (set(), [])
    assert (report["inserted"], report["updated"], report["deleted"]) == (5, 3, 1)
    assert before < set(pair.local.rows(own))


@both_protocols
def test_a_column_that_differs_in_most_rows_is_named(pair: Pair, key: str | None) -> None:
    chunks(pair, own_ids=False, created_at=CREATED, note=("text DEFAULT ''", "drift"))
    options = {"vector": PARTS, "key": key, "ignore": "note LOCAL"}
    pair.local.call("diff", pair.peer, "items", **options)
    said = [pair.local.said("NOTICE")]
    sync(pair, dry_run=True, max_changes=50, **options)
    said += [pair.local.said("NOTICE"), pair.local.said("WARNING")]
    said += [str(refusal(pair, "P0003", max_changes=50, **options).diag.message_hint)]
    for text in said:
        assert '"created_at" differs' in text
        assert "tolerance" not in text
        assert pasted(text) == {"ignore": "note LOCAL, created_at"}
    sync(pair, max_changes=50, **options | pasted(said[0]))
    assert (differing_nodes(pair), pair.local.notices) == (set(), [])


def test_a_column_is_named_without_a_vector(pair: Pair, key: str | None) -> None:
    chunks(pair, own_ids=False, created_at=CREATED)
    pair.local.call("diff", pair.peer, "items", 0, key=key, ignore="body, title")
    assert pasted(pair.local.said("NOTICE")) == {"ignore": "body, title, created_at"}


def test_a_number_that_drifts_is_offered_as_a_part(pair: Pair, key: str | None) -> None:
    chunks(pair, own_ids=False, score=SCORE)
    options = {"tolerance": 1e-3, "vector": "body; title", "key": key}
    hinted = pasted(refusal(pair, "P0003", max_changes=50, **options))
    assert hinted == {"vector": "body; title; score"}
    sync(pair, max_changes=50, **options | hinted)
    assert differing_nodes(pair) == set()


@pytest.mark.parametrize(
    ("given", "hint"),
    [
        ({"vector": "lon, lat", "metric": "sphere"}, "lon, lat sphere; title l2"),
        (
            {"vector": "lon, lat WITHIN 9 sphere", "metric": "hamming"},
            "lon, lat WITHIN 9.0 sphere; title l2",
        ),
        ({"vector": "lon, lat", "metric": "l1"}, "lon, lat l1; title"),
    ],
)
def test_an_offered_part_takes_no_metric_that_does_not_suit_it(
    pair: Pair, given: dict[str, str], hint: str
) -> None:
    chunks(pair, own_ids=False, lon=("float8", "n / 10.0"), lat=("float8", "n / 20.0"))
    options = given | {"tolerance": 1e-3, "ignore": "body"}
    hinted = pasted(refusal(pair, "P0003", max_changes=50, **options))
    assert hinted == {"vector": hint}
    sync(pair, max_changes=50, **options | hinted)
    assert differing_nodes(pair) == {11}


def test_the_part_that_moved_is_named(pair: Pair, key: str | None) -> None:
    chunks(pair, own_ids=False)
    pair.local.call("diff", pair.peer, "items", 1e-3, vector="body; title WITHIN 1e-9", key=key)
    (notice,) = pair.local.notices
    assert "more than 1e-9 from their remote rows in 'title'" in notice.text


def test_no_column_is_blamed_for_a_wrong_key(pair: Pair) -> None:
    chunks(pair)
    pair.local.run("ALTER TABLE items DROP CONSTRAINT items_node_id_key")
    pair.local.call("diff", pair.peer, "items", vector=PARTS)
    assert "the key may be wrong" in pair.local.said("NOTICE")
    assert pasted(pair.local.said("NOTICE")) == {}


OWN = {"vector": PARTS, "key": "node_id"}
BY_NODE = {"key": "node_id", "ignore": "id LOCAL"}


@pytest.mark.parametrize(
    "ids",
    [
        "UPDATE items SET id = -id WHERE id > 380; UPDATE items SET id = 1 - id WHERE id < 0",
        "UPDATE items SET id = id + 1000",
    ],
    ids=["since a late row", "none in common"],
)
def test_keys_that_each_side_chose_are_noticed(pair: Pair, ids: str) -> None:
    chunks(pair, own_ids=False)
    pair.local.run(f"{ids}; SELECT setval('items_id_seq', max(id)) FROM items")
    sync(pair, dry_run=True, vector=PARTS)
    assert pasted(pair.local.said("NOTICE")) == BY_NODE
    details = pair.local.call("measure", pair.peer, "items", vector=PARTS)[0]["details"]
    assert {name: details[name] for name in BY_NODE} == BY_NODE and not details["overlap"]
    report = sync(pair, vector=PARTS, **BY_NODE)
    assert (report["inserted"], report["updated"], report["deleted"]) == (5, 3, 1)
    assert (differing_nodes(pair), pair.local.notices) == (set(), [])


def test_the_natural_key_is_not_offered_for_ignoring(pair: Pair) -> None:
    chunks(pair)
    assert pasted(refusal(pair, "P0003", tolerance=0)) == BY_NODE


def test_rows_that_swap_names_raise_no_doubt_of_the_key(pair: Pair) -> None:
    chunks(pair, own_ids=False)
    pair.local.run("""UPDATE items SET node_id = id WHERE id > 350;
                      UPDATE items SET node_id = 'node ' || 751 - id WHERE id > 350""")
    assert (sync(pair, vector=PARTS)["updated"], pair.local.notices) == (53, [])


def test_edited_rows_raise_no_doubt_of_the_key(pair: Pair) -> None:
    chunks(pair, own_ids=False)
    pair.local.run("""UPDATE items SET node_id = node_id || '0000', body[1] = 5, title[1] = 5
                      WHERE id > 350""")
    assert (sync(pair, vector=PARTS)["updated"], pair.local.notices) == (53, [])


def test_a_sketch_leaves_out_a_column_that_needs_a_value(pair: Pair) -> None:
    chunks(pair, own_ids=False, created_at=("timestamptz NOT NULL", CREATED[1]))
    sketch = pair.remote.sketch(vector=PARTS, ignore="created_at")
    pair.local.call("apply", sketch, "items", dry_run=True)
    words = 'does not carry the column "created_at"'
    assert words in pair.local.said("WARNING")
    with refused("23502", naming=[words]):
        pair.local.call("apply", sketch, "items")


def test_a_check_refuses_a_recovered_number(pair: Pair) -> None:
    score = "float8 CHECK (score BETWEEN 0 AND 1e-3)", "CASE WHEN n > 20 THEN drift ELSE 0 END"
    chunks(pair, own_ids=False, score=score)
    pair.local.run("DELETE FROM items WHERE id <= 20")
    sketch = pair.remote.sketch(vector=f"{PARTS}; score WITHIN 1e-3")
    with refused("23514", naming=["approximately", "recon.sync()"]):
        pair.local.call("apply", sketch, "items")


def test_a_copied_id_that_collides(pair: Pair) -> None:
    chunks(pair, created_at=CREATED)
    options = OWN | {"ignore": "id, created_at COPY"}
    error = refusal(pair, "23505", **options)
    assert pasted(error) == {"ignore": "id LOCAL, created_at COPY"}
    sync(pair, dry_run=True, **options)
    assert str(error.diag.message_hint) in pair.local.said("WARNING")
    sync(pair, **options | pasted(error))
    assert differing_nodes(pair) == set()


def test_a_copied_value_under_an_index_on_an_expression(pair: Pair) -> None:
    chunks(pair, token=("text DEFAULT gen_random_uuid()", "currval('items_id_seq')"))
    pair.local.run("CREATE UNIQUE INDEX ON items (lower(token))")
    options = OWN | {"ignore": "id LOCAL, token"}
    sync(pair, **options | pasted(refusal(pair, "23505", **options)))
    assert differing_nodes(pair) == set()


def test_a_copied_id_that_a_delete_frees_gets_no_warning(pair: Pair) -> None:
    chunks(pair, own_ids=False)
    pair.local.run("UPDATE items SET id = 3 WHERE id = 0")
    sync(pair, dry_run=True, deletes=False, ignore="id", **OWN)
    assert pasted(pair.local.said("WARNING")) == {"ignore": "id LOCAL"}
    for dry_run in True, False:
        sync(pair, dry_run=dry_run, ignore="id", **OWN)
        assert pair.local.notices == []


@pytest.mark.parametrize("when", ["", "DEFERRABLE INITIALLY DEFERRED"])
def test_a_copied_reference_to_a_row_of_the_other_side(pair: Pair, when: str) -> None:
    pair.local.run("CREATE TABLE sets (id int PRIMARY KEY); INSERT INTO sets VALUES (1)")
    pair.remote.run("CREATE TABLE sets (id int PRIMARY KEY); INSERT INTO sets VALUES (2)")
    chunks(pair, set_id=(f"int NOT NULL REFERENCES sets {when}", "(TABLE sets)"))
    options = OWN | {"ignore": "id LOCAL, set_id"}
    sync(pair, dry_run=True, **options)
    warned = pair.local.said("WARNING")
    assert pasted(warned) == {"ignore": "id LOCAL, set_id LOCAL"}
    with refused("23503") as caught:
        sync(pair, **options)
    hint = pair.local.said("WARNING") if when else str(caught.value.diag.message_hint)
    assert (pasted(hint), "Set one first" in hint) == (pasted(warned), True)

    options |= pasted(hint)
    sync(pair, dry_run=True, **options)
    warned = pair.local.said("WARNING")
    assert str(refusal(pair, "23502", **options).diag.message_hint) in warned
    pair.local.run("ALTER TABLE items ALTER set_id SET DEFAULT 1")
    sync(pair, **options)
    assert differing_nodes(pair) == set()


def test_a_collision_elsewhere_is_not_put_down_to_a_copied_column(pair: Pair) -> None:
    chunks(pair, own_ids=False)
    pair.local.run(
        "UPDATE items SET text = 'text 1' WHERE id = 0; CREATE UNIQUE INDEX ON items (text)"
    )
    with refused("23505") as caught:
        sync(pair, deletes=False, ignore="id", **OWN)
    assert pasted(caught.value) == {}


def test_a_trigger_that_wants_a_new_vector_with_new_text(pair: Pair) -> None:
    chunks(pair)
    stale = "IF NEW.text <> OLD.text AND NEW.body = OLD.body THEN RAISE 'stale'; END IF"
    trigger(pair.local, "BEFORE UPDATE ON items", stale)
    options = OWN | {"ignore": "id LOCAL"}
    sync(pair, **options | pasted(refusal(pair, "P0001", **options)))
    assert differing_nodes(pair) == set()


def test_a_check_that_ties_an_ignored_column_to_the_text(pair: Pair) -> None:
    chunks(pair, length=("int", "NULL"))
    pair.run("""UPDATE items SET length = length(text);
                ALTER TABLE items ADD CHECK (length = length(text))""")
    options = OWN | {"ignore": "id LOCAL, length"}
    hinted = pasted(refusal(pair, "23514", **options))
    assert hinted["ignore"] == "id LOCAL, length COPY"
    sync(pair, **options | hinted)
    assert differing_nodes(pair) == set()


@both_protocols
def test_columns_that_do_not_correspond_are_all_listed(pair: Pair) -> None:
    chunks(pair, created_at=CREATED)
    pair.local.run("""ALTER TABLE items ADD a int, ADD "it's" int, ADD c int""")
    pair.remote.run("ALTER TABLE items ADD c date, ADD d int, ADD e int")
    options = OWN | {"ignore": "id LOCAL, created_at COPY"}
    hinted = pasted(refusal(pair, "42703", **options))
    assert hinted == {"ignore": """id LOCAL, created_at COPY, a, "it's", c, d, e"""}
    sync(pair, **options | hinted)
    assert differing_nodes(pair) == set()


def test_the_columns_of_a_sketch_are_all_listed(pair: Pair) -> None:
    chunks(pair, own_ids=False)
    pair.local.run("ALTER TABLE items ADD a int, ADD b int, ADD c int")
    pair.local.run("ALTER TABLE items RENAME body TO embedding")
    pair.remote.run("ALTER TABLE items ADD d int, ADD e int")
    made = {"tolerance": 1e-3, "capacity": 50, "vector": "body", "ignore": "title"}
    read = {"ignore": "a"}
    for arguments in made, read, read:
        with refused("42703") as caught:
            pair.local.call("decode", pair.remote.sketch(**made), "items", **read)
        arguments |= pasted(caught.value)
    assert (made["ignore"], read) == ("title, d, e", {"ignore": "a, b, c", "vector": "embedding"})
    rows = pair.local.call("decode", pair.remote.sketch(**made), "items", **read)
    assert {row["key"]["id"] for row in rows} == PLANTED_NODES - {12}


@pytest.mark.parametrize(
    ("state", "wrong"),
    [
        ("22023", {"vector": "body, title; score; code"}),
        ("22023", {"vector": "body; title; score WITHIN 1; code", "metric": "cosine"}),
        ("22023", {"vector": "body; title; score; code hamming", "metric": "cosine"}),
        ("22023", {"ignore": "id LOCAL, title, here, score"}),
        ("42703", {"ignore": "id LOCAL, here, typo, mistake"}),
        ("42703", {"ignore": "id LOCAL, here COPY"}),
    ],
)
def test_a_refusal_gives_the_argument(pair: Pair, state: str, wrong: dict[str, str]) -> None:
    chunks(pair, score=SCORE, code=("bit(8)", "n::bit(8)"))
    pair.local.run("ALTER TABLE items ADD here int")
    right = {"vector": "body; title; score; code", "ignore": "id LOCAL, here", "tolerance": 1e-3}
    options = OWN | right | wrong
    sync(pair, **options | pasted(refusal(pair, state, **options)))
    assert differing_nodes(pair) == set()
