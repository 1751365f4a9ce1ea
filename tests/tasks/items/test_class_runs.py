import json
import subprocess
import sys
import tomllib

import keras
import numpy as np
import pandas
import pytest
from commands import read_rows
from commands import run as command
from sklearn.datasets import load_digits
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import average_precision_score
from sklearn.model_selection import cross_val_predict

from keras_selfish import load_run, relabel
from keras_selfish.core.e2l import CLUES, E2L, LABEL_CLUE
from keras_selfish.errors import InputError
from keras_selfish.files import read_arrays
from keras_selfish.tasks.items.state import from_arrays

NAMES = np.array(["ant", "bee", "cat", "dog"])


def make(rows=600, rate=0.25, classes=4, gap=0.6, seed=0):
    rng = np.random.default_rng(seed)
    truth = rng.integers(classes, size=rows)
    x = gap * np.random.default_rng(0).normal(size=(classes, 40))[truth] + rng.normal(size=(rows, 40))
    return x, np.where(rng.random(rows) < rate, (truth + rng.integers(1, classes, rows)) % classes, truth), truth


def checked(truth, count=120):
    return np.where(np.arange(len(truth)) < count, truth, np.nan)


def holds(figure, value):
    return figure["low"] <= value <= figure["high"]


def column(path, name):
    return np.array([row[name] for row in read_rows(path)])


def test_without_gold_labels_are_repaired_and_nothing_is_promised():
    x, given, truth = make()
    result = relabel(x, NAMES[given])
    assert np.mean(result.labels == NAMES[truth]) > 0.97
    assert [result.metrics["estimates"]["clean_after"][end] for end in ("low", "high")] == [0, 1]
    new_x, _, new_truth = make(200, seed=1)
    assert np.mean(result.predict(new_x).labels == NAMES[new_truth]) > 0.92


def test_pairs_measure_the_noise_and_show_the_corrections():
    x, given, truth = make()
    result = relabel(x, given, gold_label=checked(truth))
    table, estimates = result.to_frame(), result.metrics["estimates"]
    assert result.labels.dtype == given.dtype and (result.labels[:120] == truth[:120]).all()
    assert (table.given_label == given).all() and (result.changed == (result.labels != given)).all()
    assert estimates["noise_rate"]["value"] == pytest.approx(np.mean((given != truth)[:120]), abs=1e-6)
    assert holds(estimates["clean_after"], np.mean((result.labels == truth)[120:]))
    kept = [np.mean(given[120:][result.labels[120:] == label] == label) for label in range(4)]
    np.testing.assert_allclose(np.diag(estimates["noise_matrix"]["value"]), kept, atol=1e-6)
    low, high = (np.diag(estimates["noise_matrix"][end]) for end in ("low", "high"))
    counts = np.bincount(result.labels[120:])
    np.testing.assert_allclose(high - low, 2 * 1.96 * np.sqrt(kept * np.subtract(1, kept) / counts), rtol=0.1)
    assert not result.metrics["warnings"]


def test_gold_without_old_labels_bounds_the_noise_and_so_does_overwritten_gold():
    x, given, truth = make()
    gold = np.arange(600) < 120
    plain = relabel(x, np.where(gold, truth, given), gold)
    overwritten = relabel(x, np.where(gold, truth, given), gold_label=checked(truth))
    assert "evidently overwritten" in overwritten.metrics["warnings"][0]
    for result in (plain, overwritten):
        noise = result.metrics["estimates"]["noise_rate"]
        assert np.mean(result.labels == truth) > 0.97 and holds(noise, np.mean((given != truth)[120:]))
        assert noise["low"] > 0.1


def test_gold_that_holds_only_corrections_does_not_turn_every_label():
    x, given, truth = make()
    result = relabel(x, given, gold_label=np.where(given != truth, checked(truth, 300), np.nan))
    assert "no fair sample" in result.metrics["warnings"][0] and result.metrics["estimates"]["basis"] == "none"
    assert np.mean(result.labels == truth) > 0.97


@pytest.mark.parametrize(("classes", "gap"), [(2, 0), (2, 0.15), (4, 0), (4, 0.25), (4, 0.6)])
def test_clean_labels_stay_however_little_the_features_say(classes, gap):
    x, given, _ = make(rate=0, classes=classes, gap=gap)
    assert relabel(x, given).changed.sum() <= 1


def test_a_rare_class_that_the_features_cannot_find_survives():
    x, given, _ = make(rate=0)
    given[:30] = 4
    assert np.sum(relabel(x, given).labels == 4) >= 29


def test_nearly_clean_data_keeps_its_ranking_in_the_file(tmp_path):
    x, given, _ = make(rate=0, gap=1.0)
    given[[5, 50, 500]] = (given[[5, 50, 500]] + 1) % 4
    relabel(x, given, run=tmp_path)
    confidence, rank = (
        column(tmp_path / "labels.csv", name).astype(float) for name in ("given_confidence", "suspect_rank")
    )
    assert set(np.argsort(rank)[:3]) == {5, 50, 500}
    assert len(set(confidence)) > 500 and (np.diff(confidence[np.argsort(rank)]) >= 0).all()


def test_planted_troubles_are_flagged_and_copies_share_a_label():
    x, given, truth = make(gap=1.0)
    x[590:595] = 3 * np.random.default_rng(5).normal(size=(5, 40))
    x[595:598], given[595:598] = x[300], [(truth[300] + 1) % 4, truth[300], truth[300]]
    truth[7] = (truth[7] + 1) % 4  # gold that is wrong, and that its copy must follow
    x[598] = x[7] + 1e-3
    result = relabel(x, given, gold_label=checked(truth))
    table = result.to_frame()
    assert (table["flags"][590:595] == "outlier").all()
    assert (result.confidence[590:595] <= np.where(result.changed, 0.5, result.given_confidence)[590:595]).all()
    assert table["flags"][595:599].tolist() == ["duplicate"] * 3 + ["near-duplicate"]
    assert table.copy_of[595:599].tolist() == ["300"] * 3 + ["7"]
    assert result.labels[595:599].tolist() == [result.labels[300]] * 3 + [truth[7]]
    assert table["flags"][7] == "doubtful-gold" and (table["flags"] != "").sum() < 18


@pytest.mark.parametrize(
    "case",
    ["two rows", "equal rows", "one column", "one gold row", "only gold is labelled", "one object", "many classes"],
)
def test_odd_data_runs(case):
    x, given, truth = make(300)
    arguments = {
        "two rows": {"x": x[:2], "y": [0, 1]},
        "equal rows": {"x": np.ones((300, 3)), "y": given},
        "one column": {"x": truth[:, None], "y": given},
        "one gold row": {"x": x, "y": given, "gold": [3]},
        "only gold is labelled": {"x": x, "y": checked(truth, 60), "gold": np.arange(60)},
        "one object": {"x": x, "y": given, "groups": np.zeros(300)},
        "many classes": {"x": x, "y": np.arange(300) // 2, "gold_label": checked(np.arange(300) // 2, 20)},
    }[case]
    result = relabel(**arguments)
    assert np.isfinite(result.confidence).all()
    json.dumps(result.metrics, allow_nan=False)
    if case in ("one column", "one gold row", "only gold is labelled", "one object"):
        assert np.mean(result.labels == truth) > 0.9
    else:
        assert result.changed.sum() <= 1


def test_the_commands_take_pairs_from_a_file_or_a_gold_table_and_save_plain_models(tmp_path):
    x, given, truth = make()
    gold_label = np.where(np.arange(600) < 120, NAMES[truth], "")
    np.savez(tmp_path / "pairs.npz", x=x, y=NAMES[given], gold_label=gold_label)
    np.savez(tmp_path / "plain.npz", x=x, y=NAMES[given])
    (tmp_path / "gold.csv").write_text("id,label\n" + "".join(f"{row},{gold_label[row]}\n" for row in range(120)))
    one, other = tmp_path / "one", tmp_path / "other"
    command("relabel", "--data", tmp_path / "pairs.npz", "--run", one)
    command("train-e2l", "--data", tmp_path / "plain.npz", "--run", other)
    assert "Without a fair sample of gold" in command("relabel", "--run", other)
    assert "Measured on 120" in command("relabel", "--run", other, "--set", f"data.gold_table={tmp_path / 'gold.csv'}")
    assert (one / "labels.csv").read_text() == (other / "labels.csv").read_text()
    assert (column(one / "labels.csv", "given_label") == NAMES[given]).all()

    new_x, _, new_truth = make(100, seed=1)
    assert np.mean(load_run(one).predict(new_x).labels == NAMES[new_truth]) > 0.95
    assert np.mean(np.argmax(keras.saving.load_model(one / "primary-raw.keras")(new_x), axis=1) == new_truth) > 0.95
    clues = np.random.default_rng(0).normal(size=(5, CLUES, 4))
    stored = from_arrays(E2L, read_arrays(next(one.glob("*/*/e2l/e2l.npz"))))
    np.testing.assert_allclose(
        keras.saving.load_model(one / "e2l.keras")(clues), stored.calibrator(clues, clues[:, LABEL_CLUE]), atol=1e-5
    )
    assert tomllib.loads((one / "config.toml").read_text())["classes"]["method"] == "kernel"


def test_the_paper_still_needs_gold_and_the_kernel_needs_features():
    x, given, _ = make(40)
    with pytest.raises(InputError, match="no gold rows"):
        relabel(x, given, config="paper")
    with pytest.raises(InputError, match="feature vectors"):
        relabel(x.reshape(40, 5, 8), given, np.arange(20), config="kernel")
    with pytest.raises(InputError, match="no class in common"):
        relabel(x, given, gold_label=[*NAMES, *[None] * 36])


def test_predictions_of_another_model_serve_alone_or_beside_features():
    x, given, truth = make()
    chances = cross_val_predict(LogisticRegression(C=0.01), x, given, method="predict_proba")
    for features in (None, x, np.random.default_rng(1).normal(size=(600, 3))):
        result = relabel(features, given, pred_probs=chances)
        assert average_precision_score(given != truth, -result.given_confidence) > 0.95
        assert np.mean(result.labels == truth) > 0.95


def test_a_table_of_features_takes_its_gold_label_column(tmp_path):
    x, given, truth = make(300)
    table = pandas.DataFrame(x).add_prefix("f").assign(label=given, gold_label=checked(truth, 60))
    table.to_csv(tmp_path / "table.csv", index=False)  # which spells the checked labels 0.0, 1.0 and so on
    assert "Measured on 60" in command("relabel", "--data", tmp_path / "table.csv", "--run", tmp_path / "run")
    assert np.mean(column(tmp_path / "run" / "labels.csv", "label") == truth.astype(str)) > 0.95


def test_corrupt_makes_pairs_on_request(tmp_path):
    x, _, truth = make(200)
    np.savez(tmp_path / "clean.npz", x=x, y=truth)
    spoiling = ("--noise", "symmetric", "--rate", 0.3, "--gold", 50, "--paired", "--out", tmp_path / "noisy")
    command("corrupt", "--data", tmp_path / "clean.npz", *spoiling)
    told = command("check", "--data", tmp_path / "noisy" / "data.npz")
    assert "50 gold rows have their old label too, and 15 of those were wrong" in told


def segments(rows=1200, seed=0):
    """Each segment has a main class and a real minority, as types of customer do."""
    rng = np.random.default_rng(seed)
    segment = rng.choice(4, rows, p=[0.45, 0.25, 0.2, 0.1])
    mixes = np.array([[0.75, 0.25, 0], [0.75, 0.25, 0], [0.6, 0.2, 0.2], [0, 1, 0]])
    truth = (mixes[segment].cumsum(axis=1) > rng.random((rows, 1))).argmax(axis=1)
    return pandas.DataFrame(
        {"segment": np.array(list("abcd"))[segment], "price": segment + rng.normal(size=rows)}
    ), truth


def test_a_real_minority_stays_and_confirming_checks_overrule_the_bold_reading(tmp_path):
    x, truth = segments()
    cautious = relabel(x, truth, run=tmp_path)
    reading = cautious.metrics["reading"]
    assert cautious.changed.sum() < 6 and (reading["chosen"], reading["basis"]) == ("cautious", "data")
    bold = relabel(x, truth, run=tmp_path, caution="low")
    assert bold.metrics["round"] == 2 and bold.changed.sum() == reading["changes"]["bold"] > 50
    assert bold.metrics["class_sizes"] == {
        "before": np.bincount(truth).tolist(),
        "after": np.bincount(bold.labels).tolist(),
    }
    assert any("has shrunk" in warning for warning in bold.metrics["warnings"])
    confirmed = relabel(x, truth, gold_label=checked(truth, 200), caution="low")
    assert confirmed.changed.sum() < 6 and confirmed.metrics["reading"]["basis"] == "gold"
    assert confirmed.metrics["estimates"]["basis"] == "pairs" and not confirmed.metrics["warnings"]

    doubted = np.flatnonzero(bold.changed)[:15]
    (tmp_path / "mine.csv").write_text("id,verdict\n" + "".join(f"{row},reject\n" for row in doubted))
    command("review", "--run", tmp_path, tmp_path / "mine.csv")
    assert relabel(x, truth, run=tmp_path, caution="low").changed.sum() < 6


def test_the_suspects_of_an_overlapping_table_are_as_good_as_those_of_its_true_model():
    x, truth = segments()
    rng = np.random.default_rng(1)
    given = np.where(rng.random(len(x)) < 0.2, (truth + rng.integers(1, 3, len(x))) % 3, truth)
    chances = pandas.crosstab(x.segment, truth, normalize="index").loc[x.segment].to_numpy()
    best = average_precision_score(given != truth, -chances[np.arange(len(x)), given])
    for result in (relabel(x, given), relabel(None, given, pred_probs=0.7 * chances + 0.1)):
        assert average_precision_score(given != truth, -result.given_confidence) > best - 0.05
        assert np.mean(result.labels == truth) >= np.mean(given == truth)


def test_rows_without_evidence_keep_their_labels_and_leave_the_others_alone():
    x, given, truth = make(300, gap=1.0)
    extra = np.arange(260) % 4
    table = pandas.DataFrame(np.r_[x, np.full((60, 40), np.nan), np.repeat(x[:1] + 0.5, 200, axis=0)]).add_prefix("f")
    result = relabel(table, np.r_[given, extra])
    assert np.mean(result.labels[:300] == truth) > 0.98 and (result.labels[300:] == extra).all()
    assert result.to_frame()["flags"][300:].str.contains("no-evidence").all()
    assert (result.confidence == result.given_confidence)[~result.changed].all()
    np.testing.assert_allclose(result.confidence[300:], np.mean(given == truth), atol=0.05)


def test_a_narrow_table_is_repaired_alike_when_its_rows_are_repeated():
    x, given, truth = make(300, gap=3.0)
    once, thrice = (relabel(np.tile(x[:, :3], (times, 1)), np.tile(given, times)).labels for times in (1, 3))
    assert np.mean(once == truth) > 0.93 and np.mean(thrice == np.tile(once, 3)) >= 0.99


def test_small_pictures_get_fixed_features_which_the_saved_model_has_too(tmp_path, caplog):
    digits = load_digits()
    pictures, truth, rng = digits.images[:500] / 16, digits.target[:500], np.random.default_rng(0)
    given = np.where(rng.random(500) < 0.25, rng.integers(10, size=500), truth)
    with caplog.at_level("INFO", "keras_selfish"):
        result = relabel(pictures, given, run=tmp_path)
    assert np.mean(result.labels == truth) > 0.96 and "To train a network instead" in caplog.text
    chances = keras.saving.load_model(tmp_path / "primary-raw.keras")(pictures)
    assert np.mean(np.argmax(chances, axis=1) == result.predict(pictures).labels) > 0.97
    written = pandas.read_csv(tmp_path / "probabilities.csv")
    np.testing.assert_allclose(written[[f"p_{label}" for label in range(10)]], result.probabilities, atol=1e-6)


WITHOUT_TENSORFLOW = """
import sys
import keras_selfish
from keras_selfish.cli.main import main

texts = ["rain cloud", "goal match"]
lines = [f"{row},{texts[row % 2]} w{row % 37} m{row % 11},{row % 2 * (row != 7)}" for row in range(90)]
open("d.csv", "w").write("\\n".join(["id,text,label", *lines]))
open("v.csv", "w").write("id,verdict\\n3,reject")
commands = "check --data d.csv, relabel --data d.csv, review v.csv, report, export --out e"
for words in [*commands.split(", "), "predict --data d.csv --out p"]:
    assert not main(words.split(), standalone_mode=False), words
keras_selfish.relabel(None, [0, 1] * 9, pred_probs=[[0.8, 0.2], [0.3, 0.7]] * 9)
print({"tensorflow", "keras"} & set(sys.modules))
"""


def test_runs_on_features_never_start_tensorflow(tmp_path):
    done = subprocess.run([sys.executable, "-c", WITHOUT_TENSORFLOW], cwd=tmp_path, capture_output=True, text=True)
    assert done.stdout.splitlines()[-1] == "set()", done.stderr


@pytest.mark.parametrize("count", [1, 2, 20])
def test_one_mistaken_check_does_not_undo_the_repair(count):
    x, given, truth = make(gap=1.0)
    slip, checks = np.flatnonzero(given != truth)[-1], checked(truth, count - 1)
    checks[slip] = given[slip]
    assert np.mean(relabel(x, given, gold_label=checks).labels == truth) > 0.98
