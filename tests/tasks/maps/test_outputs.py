"""From E2L's heat maps to files, warnings and figures. The maps are drawn here, so the right answers are known."""

import csv
from types import SimpleNamespace

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

from keras_selfish import console
from keras_selfish.data.splits import Split, doubted_rows
from keras_selfish.errors import InputError
from keras_selfish.labels.base import Verdict
from keras_selfish.labels.review import apply_verdicts
from keras_selfish.readers.checks import check_gold
from keras_selfish.runs import config
from keras_selfish.tasks.maps.outputs import MapOutputs
from keras_selfish.tasks.maps.shown import gallery_places
from keras_selfish.tasks.recipe import Resources
from keras_selfish.tasks.records import HeldOut, Member, Outcome
from keras_selfish.tasks.registry import make_recipe

A, B = (6.25, 7.5), (17.0, 15.0)
# Catalogued, true and seen sources of the train rows.
TRAIN = [([], [A], [A])] * 10 + [([A], [A, B], [A, B])] * 5 + [([], [], [])] * 5 + [([], [B], []), ([B], [], [])]


def finish(catalogue, gold, train=TRAIN, verdicts=()):
    given = catalogue(gold + [row[0] for row in train], gold=len(gold))
    data = apply_verdicts(given, verdicts)
    task, rng = make_recipe(data, config.resolve(None, {}, "maps"), Resources()), np.random.default_rng(0)
    junk = 0.05 * task.objects.render([0], [np.array([(18.0, 3.0)])])[0]
    seen = gold + [row[2] for row in train]
    heat = np.stack(
        [task.objects.render([0], [np.reshape(own, (-1, 2))])[0] * rng.uniform(0.8, 0.9) + junk for own in seen]
    )
    logits = np.log(heat + 1e-9) - np.log1p(-heat)
    rows = np.arange(len(data))
    member = Member(Split(doubted_rows(data), rows[:0], rows[: len(gold)]), None, None)
    examples = task.gold_examples(member, rng)
    held_out = HeldOut(examples, heat[examples.rows], logits[examples.rows])
    outcome = Outcome(1, [member], None, task.assess(held_out, [member]), held_out, member.split.doubted, heat, logits)
    return MapOutputs(data, given, task.config, outcome), outcome


def read(path):
    return list(csv.DictReader(path.read_text("utf-8-sig").splitlines()))


def still_cubes(rows):
    return np.zeros((len(rows), 3, 24, 24, 1))


def warnings_of(task):
    with console.collect_warnings() as warnings:
        metrics = task.describe().metrics
    return " ".join(warnings), metrics


def test_files_hold_the_missed_sources_and_keep_the_doubtful_one(catalogue, tmp_path):
    task, _ = finish(catalogue, [[A], []] * 20)
    task.write(tmp_path)
    listed = read(tmp_path / "discoveries.csv")
    best = {int(row["id"]): (float(row["x"]), float(row["y"])) for row in listed[:15] if row["accepted"] == "1"}
    assert sorted(best) == list(range(40, 55))
    np.testing.assert_allclose([best[40], best[54]], [A, B], atol=0.05)
    assert len(listed) == 15 + len(TRAIN)
    assert [row["id"] for row in read(tmp_path / "doubtful.csv")] == ["61"]
    assert fits.getdata(tmp_path / "labels" / "61.fits")[15, 17] == 1
    assert fits.getdata(tmp_path / "labels" / "54.fits")[[7, 15], [6, 17]] == pytest.approx(1, abs=0.01)


def test_evaluate_counts_by_hand(catalogue, tmp_path):
    task, outcome = finish(catalogue, [[A], []] * 20)
    lines = [f"{40 + row},{x},{y}" for row, own in enumerate(TRAIN) for x, y in own[1] or [("", "")]]
    (tmp_path / "truth.csv").write_text("\n".join(["id,x,y", *lines]))
    figures = task.evaluate([outcome], tmp_path / "truth.csv").metrics
    assert (figures["missed"], figures["discoveries"], figures["discoveries_beside_catalogued"]) == (16, 15, 5)
    assert figures["false_discoveries"] == task.ours.listing.accepted.sum() - 15
    assert figures["recall_at_purity"]["0.9"] == pytest.approx(10 / 11)
    assert figures["clean_before"] == pytest.approx(5 / 22)
    assert figures["hard_similarity"] == figures["baseline"]["hard_similarity"] == pytest.approx(15 / 16)


def test_verdicts_are_on_one_source_and_stay_in_every_result(catalogue, tmp_path):
    train = [([], [A, B], [A, B])] * 3 + TRAIN
    verdicts = [Verdict("40", "accept", position=A), Verdict("41", "reject", position=A), Verdict("42", "reject")]
    outputs, outcome = finish(catalogue, [[A], []] * 20, train, verdicts)
    outputs.write(tmp_path)
    listed = [row for row in read(tmp_path / "discoveries.csv") if int(row["id"]) <= 42 and float(row["y"]) > 5]
    accepted = {(row["id"], round(float(row["x"])), row["verdict"]) for row in listed if row["accepted"] == "1"}
    assert accepted == {("40", 6, "accept"), ("40", 17, ""), ("41", 17, "")}
    assert (listed[0]["verdict"], listed[0]["score"]) == ("accept", "1.0")
    assert list(Table.read(tmp_path / "discoveries.ecsv")["verdict"][:1]) == ["accept"]
    assert fits.getdata(tmp_path / "labels" / "40.fits")[[7, 15], [6, 17]] == pytest.approx(1, abs=0.15)
    assert fits.getdata(tmp_path / "labels" / "41.fits")[[7, 15], [6, 17]] == pytest.approx([0, 1], abs=0.15)
    assert not fits.getdata(tmp_path / "labels" / "42.fits").any()
    judged = {
        (one.id, one.position) for one in outputs.report([outcome], still_cubes).gallery.entries if one.role == "judged"
    }
    assert judged == {("40", A), ("41", A), ("42", None)}
    lines = [f"{40 + row},{x},{y}" for row, own in enumerate(train) for x, y in own[1] or [("", "")]]
    (tmp_path / "truth.csv").write_text("\n".join(["id,x,y", *lines]))
    figures = outputs.evaluate([outcome], tmp_path / "truth.csv").metrics
    assert (figures["missed"], figures["discoveries"]) == (16 + 6, 15 + 3)


def test_gold_without_blanks_gives_no_estimate_of_false_discoveries(catalogue):
    said, metrics = warnings_of(finish(catalogue, [[A]] * 20)[0])
    assert "false discoveries cannot be estimated" in said
    assert metrics["estimates"]["false_discoveries"] is None


def test_gold_in_which_all_was_found_does_not_prove_full_recall(catalogue):
    estimates = warnings_of(finish(catalogue, [[A], []] * 20, TRAIN * 10)[0])[1]["estimates"]
    assert estimates["recall_interval"][0] < 0.9 < estimates["recall_interval"][1]
    assert estimates["missed_interval"][0] <= 160 <= estimates["missed_interval"][1]


def test_little_gold_is_said_to_be_too_small(catalogue):
    assert "too small to tell" in warnings_of(finish(catalogue, [[A], []] * 4)[0])[0]


def test_a_complete_catalogue_gives_an_empty_list_and_a_report(catalogue):
    task, outcome = finish(catalogue, [[A], []] * 20, [([A], [A], [A]), ([], [], [])] * 10)
    assert warnings_of(task)[1]["accepted"] == 0
    report = task.report([outcome], still_cubes)
    assert report.headline[0].startswith("Accepted 0 new sources")


def test_gold_must_hold_a_source(catalogue):
    with pytest.raises(InputError, match="No gold row holds any source"):
        check_gold(catalogue([[]] * 4 + [[A]], gold=4))


@pytest.mark.parametrize(
    ("candidates", "accepted", "expected"),
    [(3, 1, [0, 1, 2]), (100, 50, [0, 1, 49, 50]), (100, 0, [0, 1, 2, 3]), (100, 100, [0, 1, 98, 99])],
)
def test_a_full_gallery_shows_the_best_and_those_around_the_threshold(candidates, accepted, expected):
    assert gallery_places(candidates, accepted, room=4) == expected


@pytest.mark.parametrize(("bounded", "accepted"), [(False, 15), (True, 10)])
def test_a_bounded_list_is_no_longer_than_the_missed_sources_can_keep_pure(catalogue, monkeypatch, bounded, accepted):
    search = finish(catalogue, [[A], []] * 20)[0].ours
    scores = search.calibration.scores
    search.objects.bounded_by_count = bounded
    monkeypatch.setattr(search, "calibration", SimpleNamespace(scores=scores, missed=np.array([6.0, 3.0])))
    assert search.found.accepted.sum() == accepted
