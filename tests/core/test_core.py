from dataclasses import replace

import numpy as np
import pytest
from scipy.special import softmax
from sklearn import linear_model
from sklearn.datasets import make_circles

from keras_selfish.core import e2l, intervals
from keras_selfish.core import noise as noise_module
from keras_selfish.core.calibration import fit_calibrator, fit_power
from keras_selfish.core.forest import grow_forest
from keras_selfish.core.frames import LEFT_OUT, OVERFITTED, OWN, SUPPORT, TRAINED, one_hot
from keras_selfish.core.kernel import Geometry, fit_basis
from keras_selfish.core.noise import fit_noise
from keras_selfish.core.primary import evolve, train_primary
from keras_selfish.core.readings import fit_readings, odds_for_keeping
from keras_selfish.core.ridge import Ridge
from keras_selfish.core.self_training import self_train
from keras_selfish.tasks.items import sample
from keras_selfish.tasks.items.copies import find_copies, find_piles


def clusters(rows, classes=3, width=40, seed=0):
    rng = np.random.default_rng(seed)
    truth = rng.integers(classes, size=rows)
    return (0.7 * rng.normal(size=(classes, width))[truth] + rng.normal(size=(rows, width))).astype(np.float32), truth


def trained(x, given, trusted=None):
    targets = one_hot(given, given.max() + 1)
    checked = np.full_like(targets, np.nan)
    if trusted is not None:
        checked[trusted >= 0] = one_hot(trusted[trusted >= 0], given.max() + 1)

    def refine(leave_out, frames):
        return self_train(leave_out, frames[:, LEFT_OUT], given)

    return train_primary(x, targets, checked, np.arange(len(x)), np.random.default_rng(0), refine)


def cubes_of(x, given, trusted=None):
    primary, frames = trained(x, given, trusted)
    return evolve(frames, one_hot(given, given.max() + 1), primary.leverage_once_forgotten(x))


def draw(chances, rng):
    return (chances.cumsum(axis=1) > rng.random((len(chances), 1))).argmax(axis=1)


def test_features_give_back_the_centred_kernel():
    x = clusters(50)[0]
    basis, features = fit_basis(Geometry(np.zeros(40, "f"), np.ones(40, "f"), 0, 2), x, np.arange(50))
    unit, centring = x / np.linalg.norm(x, axis=1, keepdims=True), np.eye(50) - 1 / 50
    np.testing.assert_allclose(features @ features.T, centring @ np.exp(2 * (unit @ unit.T - 1)) @ centring, atol=1e-3)
    np.testing.assert_allclose(basis.features(x), features, atol=1e-4)


@pytest.mark.parametrize("width", [5, 80])
def test_weight_zero_equals_training_without_the_group(width):
    x, labels = clusters(60, width=width)
    groups, targets = np.r_[np.arange(20), np.repeat(np.arange(20, 30), 3), np.full(10, 30)], one_hot(labels, 3)
    head, unseen = Ridge(x, groups).fit(targets, 2.0)
    np.testing.assert_allclose(head(x), linear_model.Ridge(2.0).fit(x, targets).predict(x), atol=1e-3)
    for group in (0, 25, 30):
        out = groups == group
        without = linear_model.Ridge(2.0).fit(x[~out], targets[~out]).predict(x[out])
        np.testing.assert_allclose(unseen[out], without, atol=5e-3)


def test_a_cube_follows_retraining_with_a_heavier_row():
    x, labels = clusters(200)
    labels[7] = (labels[7] + 1) % 3
    primary = trained(x, labels)[0]
    features, cube = primary.basis.features(x), cubes_of(x, labels)[7]
    penalty = float(np.min(1 / primary.inverse))
    for frame, weight in {LEFT_OUT: 0, TRAINED: 1, OVERFITTED: 30}.items():
        weights = np.where(np.arange(200) == 7, weight, 1)
        model = linear_model.Ridge(penalty).fit(features, one_hot(labels, 3), sample_weight=weights)
        np.testing.assert_allclose(cube[frame], model.predict(features[7:8])[0], atol=5e-3)


def test_a_checked_label_never_reaches_its_own_cube():
    x, labels = clusters(200)
    trusted = np.where(np.arange(200) < 60, labels, -1)
    altered = np.r_[(labels[0] + 1) % 3, trusted[1:]]
    one, other = (cubes_of(x, labels, gold) for gold in (trusted, altered))
    np.testing.assert_array_equal(np.delete(one, SUPPORT, axis=1), np.delete(other, SUPPORT, axis=1))
    assert one[0, SUPPORT].argmax() == other[0, SUPPORT].argmax() == labels[0]
    assert np.abs(one[1:] - other[1:]).max() > 0.01


def test_rings_among_useless_columns_of_any_scale_are_learnt():
    rings, labels = make_circles(400, noise=0.08, factor=0.5, random_state=0)
    x = np.c_[rings * [1e-3, 50], np.random.default_rng(0).normal(1e4, 100, (400, 4))].astype(np.float32)
    assert np.mean(cubes_of(x, labels)[:, LEFT_OUT].argmax(axis=1) == labels) > 0.95


def test_a_sample_holds_whole_groups_trusted_rows_and_a_rare_class(monkeypatch):
    monkeypatch.setattr(sample, "MOST_ROWS", 100)
    labels, rows = np.r_[np.arange(996) // 2 % 3, [3] * 4], np.arange(1000)
    drawn = sample.draw_sample(labels, rows < 10, rows // 2, 1, np.random.default_rng(0))
    assert len(drawn) == 100 and {*range(10), *range(996, 1000)} <= set(drawn)
    assert (np.unique(drawn // 2, return_counts=True)[1] == 2).all()


@pytest.mark.parametrize("random_splits", [False, True])
def test_trees_as_arrays_predict_and_forget_whole_groups(random_splits):
    rng = np.random.default_rng(0)
    x, labels = np.repeat(rng.normal(size=(150, 4)), 4, axis=0).astype("f"), np.repeat(rng.integers(2, size=150), 4)
    forest, out_of_bag = grow_forest(x, one_hot(labels, 2), np.arange(600) // 4, rng, random_splits)
    assert np.mean(forest(x).argmax(axis=1) == labels) > 0.95  # it remembers random labels
    assert np.mean(out_of_bag.argmax(axis=1) == labels) < 0.62
    np.testing.assert_allclose(forest(x).sum(axis=1), 1, atol=1e-5)
    forest, out_of_bag = grow_forest(x, 3 * x[:, :1], np.arange(600) // 4, rng, random_splits)
    new = rng.normal(size=(200, 4)).clip(-1.5, 1.5).astype("f")
    assert np.abs(forest(new) - 3 * new[:, :1]).mean() < 0.3


def test_the_calibrator_is_a_softmax_regression():
    rng = np.random.default_rng(0)
    clues = rng.normal(size=(5000, 2, 3))
    truth = one_hot(draw(softmax(2 * clues[:, 0] - clues[:, 1] + [0.5, 0, -0.5], axis=1), rng), 3)
    fit = fit_calibrator(clues, truth, np.array([[0, 5], [0, 5]]))
    np.testing.assert_allclose([*fit.weights, *fit.bias], [2, -1, 0.5, 0, -0.5], atol=0.12)
    assert fit_power(fit(clues) ** 2 / np.sum(fit(clues) ** 2, axis=1, keepdims=True), truth) == pytest.approx(
        0.5, abs=0.03
    )


def noisy_scores(sharpness, matrix, rows=3000):
    """Scores that are the chances of the labels, as a good model's are. Also the labels, and the truth."""
    rng, classes = np.random.default_rng(0), len(matrix)
    belief = softmax(sharpness * rng.normal(size=(rows, classes)), axis=1)
    truth, chances = draw(belief, rng), belief @ matrix + 0.04 * rng.normal(size=(rows, classes))
    return (chances - chances.mean(axis=0))[:, None], draw(np.asarray(matrix)[truth], rng), truth


@pytest.mark.parametrize(("sharpness", "rate"), [(20, 0.2), (6, 0.2), (6, 0), (1, 0), (0, 0)])
def test_even_noise_gets_most_of_the_best_possible_repair_and_overlap_stays(sharpness, rate):
    scores, given, truth = noisy_scores(sharpness, rate / 2 + (1 - 1.5 * rate) * np.eye(3))
    belief = softmax(sharpness * np.random.default_rng(0).normal(size=(3000, 3)), axis=1)
    best = np.mean((belief * np.where(one_hot(given, 3), 1 - rate, rate / 2)).argmax(axis=1) == truth)
    readings = fit_readings(scores, given)
    model = readings.bold if readings.boldness > 0.5 else readings.cautious
    assert (
        np.mean(model.posterior(scores, given).argmax(axis=1) == truth)
        > best - 0.4 * (best - np.mean(given == truth)) - 0.01
    )


def test_bold_is_believed_for_one_way_flips_between_classes_that_lie_apart():
    flips, swaps = [[0.7, 0.3, 0], [0, 1, 0], [0, 0, 1]], [[0.75, 0.25, 0], [0.25, 0.75, 0], [0, 0, 1]]

    def boldness(sharpness, matrix, content=0.0):
        return fit_readings(*noisy_scores(sharpness, np.array(matrix))[:2], content).boldness

    assert boldness(12, flips) > 0.9 and boldness(12, swaps, content=1.0) > 0.9
    assert max(boldness(1, flips), boldness(12, swaps), boldness(12, np.eye(3))) < 0.1


def test_a_network_keeps_labels_as_far_as_the_readings_do():
    noisy, clean = (noisy_scores(s, rate / 2 + (1 - 1.5 * rate) * np.eye(3)) for s, rate in ((6, 0.3), (0.7, 0)))
    assert odds_for_keeping(noisy[0][:, 0], noisy[1], 0.3).max() < 0.5
    assert odds_for_keeping(clean[0][:, 0], clean[1], 0.3).min() > 0.5


@pytest.mark.parametrize("matrix_classes", [0, 128])
def test_the_noise_that_made_the_labels_is_found(matrix_classes, monkeypatch):
    monkeypatch.setattr(noise_module, "MATRIX_CLASSES", matrix_classes)
    rng = np.random.default_rng(0)
    scores = one_hot(rng.integers(5, size=8000), 5) + 0.3 * rng.normal(size=(8000, 5))
    truth = draw(softmax(8 * scores, axis=1), rng)
    given = draw(softmax(1.5 * one_hot(truth, 5) + scores, axis=1), rng)
    noise = fit_noise(scores[:, None], given, by_pair=True, most_likeness=3)
    matrix = np.log(noise.transition()) if noise.pairs.size else noise.stay * np.eye(5)
    assert noise.likeness == pytest.approx(1, abs=0.2)
    assert np.diag(matrix).mean() - matrix[~np.eye(5, dtype=bool)].mean() == pytest.approx(1.5, abs=0.25)


def test_pairs_teach_a_mistake_that_the_cube_cannot_show():
    rng = np.random.default_rng(0)
    truth, blank = rng.integers(3, size=300), np.zeros((300, 3))
    given = (truth + 1) % 3
    silent = noise_module.NoiseModel(np.ones(1), np.zeros(3), 2.0, np.empty((0, 0)), 0.0)
    readings = replace(fit_readings(blank[:0, None], given[:0]), cautious=silent, bold=silent)
    inputs = e2l.inputs_of(readings, blank[:, None], given, blank, blank)
    assert (e2l.train_e2l(inputs[:0], truth[:0], 0.5)(inputs).argmax(axis=1) == given).all()
    assert (e2l.train_e2l(inputs[:150], truth[:150], 0.5)(inputs).argmax(axis=1) == truth).all()


def test_equal_rows_are_repeats_placeholders_or_separate_things():
    rng = np.random.default_rng(0)

    def piles(x, labels):
        return find_piles(x.astype("f"), lambda rows: labels[rows, None], rng)

    x, labels = rng.normal(size=(100, 3)), rng.integers(2, size=100)
    thrice = piles(np.tile(x, (3, 1)), np.tile(labels, 3))
    assert thrice.repeats.tolist() == [*range(100)] * 3 and not thrice.placeholder.any()
    assert piles(np.r_[x, np.zeros((30, 3))], np.r_[labels, labels[:30]]).placeholder.tolist() == [0] * 100 + [1] * 30
    coarse, doubled = (piles(np.tile(np.sign(x[:, :2]), (times, 1)), np.tile(labels, times)) for times in (1, 2))
    assert len(set(coarse.first)) == len(set(doubled.first)) == 100 and not doubled.placeholder.any()


def test_copies_are_found_among_many_rows_and_not_in_a_coarse_table():
    x, rng = clusters(3000)[0], np.random.default_rng(1)
    assert (find_copies(x, rng) == np.arange(3000)).all()
    x[2000:2100], x[2100:2200], x[2200:] = x[:100], x[100:200] + 0.02 * rng.normal(size=(100, 40)), x[500]
    assert find_copies(x, rng).tolist() == [*range(2000), *range(200), *[500] * 800]
    assert (find_copies(np.sign(x), rng) == np.arange(3000)).all()


@pytest.mark.parametrize(("rate", "size"), [(0.02, 1), (0.3, 1), (0.3, 5)])
def test_intervals_hold_the_share_among_the_other_rows(rate, size):
    rng, held = np.random.default_rng(0), []
    for _ in range(200):
        right = np.repeat(rng.random(160) > rate, size)
        gold, others = right[: 80 * size], right[80 * size :]
        found = intervals.figure(intervals.share_right(gold, np.arange(len(gold)) // size, len(others), rng))
        held.append(found["low"] <= others.mean() <= found["high"])
        assert found["high"] - found["low"] < 0.35
    assert np.mean(held) >= 0.92


def test_self_training_does_not_let_large_classes_swallow_small_ones():
    rng = np.random.default_rng(0)
    parts = rng.integers(6, size=(2, 500))
    x = np.hstack([0.6 * rng.normal(size=(6, 20))[part] + rng.normal(size=(500, 20)) for part in parts])
    labels = 6 * parts[0] + parts[1]
    right = cubes_of(x.astype(np.float32), labels).argmax(axis=2) == labels[:, None]
    assert right[:, OWN].mean() >= 0.97 * right[:, LEFT_OUT].mean() > 0.3
