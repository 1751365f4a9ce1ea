import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from report.samples import class_data, mask_data, source_data, sources_in

from keras_selfish import console
from keras_selfish.data.splits import doubted_rows
from keras_selfish.errors import InputError
from keras_selfish.labels.masks import mask_digest
from keras_selfish.labels.review import Verdict, apply_verdicts, merge, read_verdicts, reversals, write_verdicts


@pytest.fixture
def read(tmp_path):
    def read(text, dataset, encoding="utf-8"):
        (tmp_path / "verdicts.csv").write_bytes(text.encode(encoding))
        return read_verdicts(tmp_path / "verdicts.csv", dataset)

    return read


def test_class_verdicts_set_labels_and_are_trusted_but_never_gold(read):
    data = class_data([0, 0, 0, 0, 0], gold=[4])
    verdicts = read("id,verdict,label\nr0,accept,dog\nr1,reject,\nr2,correct,fox\nr3,,dog\n", data)
    after = apply_verdicts(data, verdicts)
    assert after.labels.given.tolist() == [1, 0, 2, 0, 0]
    assert after.reviewed.tolist() == [0, 1, 2]
    assert after.gold.tolist() == [False, False, False, False, True]
    assert doubted_rows(after).tolist() == [3]
    assert data.labels.given.tolist() == [0] * 5


def test_a_checked_row_of_the_sample_is_gold_and_keeps_its_old_label(read):
    data = class_data([0, 0, -1, 0], gold=[3])
    after = apply_verdicts(data, read("id,verdict,label\nr0,gold,dog\nr1,accept,dog\nr2,gold,fox\n", data))
    assert (after.gold.tolist(), after.reviewed.tolist()) == ([True, False, True, True], [1])
    assert after.labels.given.tolist() == [1, 1, 2, 0]
    assert after.labels.unchecked(after.gold).tolist() == [0, 1, -1, -1]
    assert data.gold.sum() == 1


def test_a_row_left_without_a_label_is_not_trusted(read):
    data = class_data([-1, -1])
    after = apply_verdicts(data, read("id,verdict,label\nr0,reject,\nr1,accept,fox\n", data))
    assert after.labels.given.tolist() == [-1, 2]
    assert after.reviewed.tolist() == [1]


def test_gold_is_not_changed_by_someone_who_saw_the_result(read):
    data = class_data([0, 0], gold=[0])
    with console.collect_warnings() as warnings:
        assert read("id,verdict,label\nr0,accept,dog\n", data) == []
    assert "gold rows are not used ('r0')" in warnings[0]
    after = apply_verdicts(data, [Verdict("r0", "accept", "dog")])
    assert (after.labels.given.tolist(), after.reviewed.tolist()) == ([0, 0], [])


def test_a_table_that_a_spreadsheet_saved_again(read):
    data = class_data([0, 0], names=["true", "false", "01"], ids=["007", "é"])
    text = "My review\r\n\r\n ID ;Verdict;Label;Note\r\n7;Accepted;FALSE;sure\r\né;CORRECT;1;\r\n;;;\r\n"
    assert read(text, data, "utf-16") == [Verdict("007", "accept", "false"), Verdict("é", "correct", "01")]
    assert read("id;verdict;x;y\nr0;accept;3,5;4,25\n", source_data(1)) == [Verdict("r0", "accept", None, (3.5, 4.25))]


def test_a_loose_match_is_never_a_guess(read):
    data = class_data([0, 0], names=["Cat", "cat"], ids=["07", "007"])
    assert read("id,verdict,label\n007,accept,cat\n", data) == [Verdict("007", "accept", "cat")]
    with pytest.raises(InputError, match=r"(?s)row 2: id '7' is not.*row 3: label 'CAT' is not"):
        read("id,verdict,label\n7,accept,cat\n07,accept,CAT\n", data)


def test_every_problem_is_listed_with_its_row(read):
    lines = {
        "r9,accept,dog": "row 2: id 'r9' is not in the data",
        "r0,accept,owl": "row 3: label 'owl' is not a class",
        "r1,maybe,dog": "row 4: verdict 'maybe' is none of accept, reject, correct, gold, withdraw",
        "r2,accept,": "row 5: accept needs the final label",
        "r3,reject,dog": "row 6: reject keeps the given label, 'cat'",
        "r4,accept,dog": "7 problems",
        "r4,reject,": "row 8: the verdict on 'r4' contradicts row 7",
        "1.0482E+18,reject,": "a spreadsheet may have rounded it",
    }
    with pytest.raises(InputError) as error:
        read("\n".join(["id,verdict,label", *lines]), class_data([0] * 5))
    assert [message for message in lines.values() if message not in str(error.value)] == []


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ("r0,accept,5,30", r"row 2: \(5, 30\) is off the image, which is 32 × 24"),
        ("r0,accept,-1,3", "off the image"),
        ("r0,accept,5,", "give both x and y"),
        ("r0,accept,,", "accept needs the source's x and y"),
        ("r0,accept,five,5", "x 'five' is not a number"),
        ("r0,accept,5,5\nr0,reject,5.1,5", "row 3: .* contradicts row 2"),
        ("r0,accept,5,5\nr0,reject,,", "row 3: .* contradicts row 2"),
    ],
)
def test_bad_positions(read, lines, message):
    with pytest.raises(InputError, match=message):
        read(f"id,verdict,x,y\n{lines}\n", source_data(1))


def test_a_table_without_verdicts_is_refused(read):
    with pytest.raises(InputError, match="no column 'verdict'"):
        read("id,label\nr0,cat\n", class_data([0]))


def test_source_verdicts(read):
    data = source_data(8, [(0, 1, 1), (3, 7, 7), (4, 7, 7), (4, 20, 20), (5, 7, 7), (7, 2, 2)])
    text = """id,verdict,x,y,from_x,from_y
r0,accept,30,5,,
r0,accept,30,5,,
r0,reject,15,15,,
r1,reject,,,,
r2,correct,9,8,3,3
r3,confirm,7.2,7,,
r4,remove,7,7.3,,
r5,correct,12,7,7,7
"""
    after = apply_verdicts(data, read(text, data))
    assert sources_in(after) == [(0, 1, 1), (0, 30, 5), (2, 9, 8), (3, 7, 7), (4, 20, 20), (5, 12, 7), (7, 2, 2)]
    assert after.reviewed.tolist() == [1]  # the other cutouts may hold more than was judged


def test_only_remove_erases_a_catalogued_source(read):
    data = source_data(2, [(0, 7, 7), (1, 7, 7)])
    with console.collect_warnings() as warnings:
        verdicts = read("id,verdict,x,y\nr0,reject,7,7\nr1,remove,20,20\n", data)
    assert sources_in(apply_verdicts(data, verdicts)) == [(0, 7, 7), (1, 7, 7)]
    assert "row 2: reject keeps" in warnings[0] and "row 3: the catalogue has no source" in warnings[1]


def test_an_accepted_mask_is_the_proposed_one(read):
    data, proposed = mask_data(np.zeros((3, 2, 2, 1), np.float32)), np.ones((3, 2, 2, 1), np.float32)
    verdicts = read("id,verdict\nr0,reject\nr2,accept\n", data)
    after = apply_verdicts(data, verdicts, proposed)
    assert after.labels.maps[np.array([2, 1, 0])].sum((1, 2, 3)).tolist() == [4, 0, 0]
    assert after.reviewed.tolist() == [0, 2]
    with pytest.raises(InputError, match="run relabel first"):
        apply_verdicts(data, verdicts)


def test_a_later_verdict_on_the_same_thing_wins():
    first, other, later = Verdict("a", "accept", "dog"), Verdict("b", "accept", "dog"), Verdict("a", "reject", "cat")
    assert merge([first, other], [later]) == [other, later]
    here, there = Verdict("a", "accept", position=(5, 5)), Verdict("a", "accept", position=(20, 5))
    again = Verdict("a", "reject", position=(5.8, 5.4))
    assert merge([here, there], [again]) == [there, again]
    moved = Verdict("a", "correct", position=(12, 12), moved_from=(5, 5))
    assert merge([here], [moved]) == [moved]
    for place in [(5, 5), (12, 12)]:
        assert merge([moved], [Verdict("a", "reject", position=place)]) == [Verdict("a", "reject", position=place)]
    removed, nothing_new = Verdict("a", "remove", position=(9, 9)), Verdict("a", "reject")
    assert merge([here, removed], [nothing_new]) == [removed, nothing_new]


def test_a_withdrawal_takes_back_one_verdict_and_is_not_kept(read):
    old = [Verdict("r0", "accept", position=(5, 5)), Verdict("r0", "reject", position=(20, 5)), Verdict("r1", "reject")]
    assert merge(old, read("id,verdict,x,y\nr0,withdraw,5.5,5\nr1,Withdrawn,,\n", source_data(2))) == [old[1]]
    with pytest.raises(InputError, match="contradicts"):
        read("id,verdict,label\nr0,withdraw,\nr0,reject,\n", class_data([-1]))


def test_rejections_on_an_unlabelled_row_add_up(read):
    data = class_data([-1, -1])
    verdicts = merge([Verdict("r0", "reject", ruled_out="dog")], read("id,verdict,not_label\nr0,reject,CAT\n", data))
    chances = apply_verdicts(data, verdicts).labels.without_ruled_out(np.array([[0.5, 0.5, 0]] * 2))
    assert chances[np.array([1, 0])].tolist() == [[0.5, 0.5, 0], [0, 0, 1]]
    assert merge(verdicts, [Verdict("r0", "correct", "dog")]) == [Verdict("r0", "correct", "dog")]
    with pytest.raises(InputError, match="rule out every class"):
        apply_verdicts(data, [*verdicts, Verdict("r0", "reject", ruled_out="fox")])


def test_a_mask_that_nobody_saw_is_not_accepted(tmp_path):
    data, proposed = mask_data(np.zeros((1, 2, 2, 1))), np.ones((1, 2, 2, 1))
    (tmp_path / "a.csv").write_text(f"id,verdict,shown\nr0,accept,{mask_digest(proposed[0])}\n")
    assert read_verdicts(tmp_path / "a.csv", data, proposed) == [Verdict("r0", "accept")]
    with pytest.raises(InputError, match="row 2: the run now proposes another mask"):
        read_verdicts(tmp_path / "a.csv", data, proposed / 2)


def test_stored_verdicts_must_still_fit_the_data():
    with pytest.raises(InputError, match="not in the data: 'gone'"):
        apply_verdicts(class_data([0]), [Verdict("gone", "accept", "dog")])
    with pytest.raises(InputError, match="'owl', which is not a class"):
        apply_verdicts(class_data([0]), [Verdict("r0", "accept", "owl")])


TEXT = st.text(st.characters(exclude_categories=["Cs", "Cc"]) | st.sampled_from("=+-@'\",; \n\t0"), min_size=1)


@given(st.lists(TEXT, min_size=1, max_size=4, unique=True))
def test_any_text_survives_being_stored(tmp_path, texts):
    verdicts = [Verdict(text, "correct", text) for text in texts]
    write_verdicts(tmp_path / "stored.csv", verdicts)
    assert read_verdicts(tmp_path / "stored.csv", class_data([0] * len(texts), texts, texts)) == verdicts


PLACE = st.tuples(st.integers(0, 32).map(lambda n: n / 8), st.sampled_from([1.125, 2.0]))
SOURCE_VERDICT = st.one_of(
    st.builds(Verdict, st.just("r0"), st.sampled_from(["accept", "reject", "confirm", "remove"]), st.none(), PLACE),
    st.builds(Verdict, st.just("r0"), st.just("correct"), st.none(), PLACE, PLACE),
    st.just(Verdict("r0", "reject")),
)


@given(st.lists(SOURCE_VERDICT, max_size=6))
def test_merged_verdicts_can_always_be_read_back(tmp_path, reviews):
    verdicts = []
    for verdict in reviews:
        verdicts = merge(verdicts, [verdict])
    write_verdicts(tmp_path / "stored.csv", verdicts)
    assert read_verdicts(tmp_path / "stored.csv", source_data(1, [(0, 2, 2)])) == verdicts


def test_a_corrected_row_stays_in_the_random_sample_until_it_is_withdrawn():
    checked = [Verdict("a", "gold", "cat")]
    assert merge(checked, [Verdict("a", "correct", "dog")]) == [Verdict("a", "gold", "dog")]
    assert merge(checked, [Verdict("a", "withdraw")]) == []


def test_a_table_that_undoes_a_decision_is_named_and_one_that_repeats_it_is_not():
    dog, cat, other = Verdict("a", "accept", "dog"), Verdict("a", "reject", "cat"), Verdict("b", "accept", "dog")
    assert reversals([], [dog, other], {dog}) == ["brings back what was later withdrawn or changed: 'a: accept dog'"]
    assert reversals([cat], [dog], {cat}) == ["reverses what the run held: 'a: reject cat'"]
    assert reversals([dog], [Verdict("a", "correct", "dog"), other], {dog}) == []
