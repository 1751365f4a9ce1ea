import numpy as np
import pytest
from scipy.special import softmax
from sklearn import linear_model
from sklearn.datasets import make_circles

from keras_selfish.tasks.classes import measured
from keras_selfish.tasks.classes.kernel import noise as noise_module
from keras_selfish.tasks.classes.kernel import primary as primary_module
from keras_selfish.tasks.classes.kernel.basis import Geometry, fit_basis
from keras_selfish.tasks.classes.kernel.copies import find_copies
from keras_selfish.tasks.classes.kernel.e2l import clues_of, train_e2l
from keras_selfish.tasks.classes.kernel.frames import FRAMES, OVERFITTED, SETTLED, SUPPORT, TRAINED, UNSEEN, one_hot
from keras_selfish.tasks.classes.kernel.noise import Noise, fit_noise
from keras_selfish.tasks.classes.kernel.primary import complete, train_primary
from keras_selfish.tasks.classes.kernel.ridge import Ridge


def clusters(rows, classes=3, width=40, seed=0):
    rng = np.random.default_rng(seed)
    truth = rng.integers(classes, size=rows)
    return (0.7 * rng.normal(size=(classes, width))[truth] + rng.normal(size=(rows, width))).astype(np.float32), truth


def trained(x, given, trusted=None):
    trusted = np.full(len(x), -1) if trusted is None else trusted
    return train_primary(x, given, trusted, np.arange(len(x)), given.max() + 1, np.random.default_rng(0))


def cubes_of(x, given, trusted=None):
    primary, memory = trained(x, given, trusted)
    outputs, pace = primary.look(x)
    memory.undo(np.arange(len(x)), outputs, pace)
    return complete(outputs, given, pace)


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
    penalty = float(np.min(1 / primary.slack))
    for frame, weight in {UNSEEN: 0, TRAINED: 1, OVERFITTED: 30}.items():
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
    assert np.mean(cubes_of(x, labels)[:, UNSEEN].argmax(axis=1) == labels) > 0.95


def test_rows_beyond_the_sample_are_judged_and_a_rare_class_is_in_it(monkeypatch):
    monkeypatch.setattr(primary_module, "_MOST_ROWS", 100)
    x, labels = clusters(1000)
    labels[-3:] = 3
    rows = trained(x, labels)[1].rows
    assert len(rows) == 100 and {997, 998, 999} <= set(rows)
    assert np.mean(cubes_of(x, labels)[:, SETTLED].argmax(axis=1) == labels) > 0.97


@pytest.mark.parametrize("matrix_classes", [0, 128])
def test_the_noise_that_made_the_labels_is_found(matrix_classes, monkeypatch):
    monkeypatch.setattr(noise_module, "MATRIX_CLASSES", matrix_classes)
    rng = np.random.default_rng(0)
    scores = one_hot(rng.integers(5, size=8000), 5) + 0.3 * rng.normal(size=(8000, 5))
    truth = draw(softmax(8 * scores, axis=1), rng)
    given = draw(softmax(1.5 * one_hot(truth, 5) + scores, axis=1), rng)
    noise = fit_noise(scores, given, most_attraction=3)
    assert noise.attraction == pytest.approx(1, abs=0.2) and noise.stay == pytest.approx(1.5, abs=0.25)


def test_pairs_teach_a_mistake_that_the_cube_cannot_show():
    rng = np.random.default_rng(0)
    truth = rng.integers(3, size=300)
    given, silent = (truth + 1) % 3, Noise(1.0, np.zeros(3), 2.0, np.zeros((3, 3)), 0.0)
    clues = clues_of(np.zeros((300, FRAMES, 3)), given, silent)
    assert (train_e2l(clues[:0], truth[:0])(clues).argmax(axis=1) == given).all()
    assert (train_e2l(clues[:150], truth[:150])(clues).argmax(axis=1) == truth).all()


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
        found = measured.figure(measured.share_right(gold, np.arange(len(gold)) // size, len(others), rng))
        held.append(found["low"] <= others.mean() <= found["high"])
        assert found["high"] - found["low"] < 0.35
    assert np.mean(held) >= 0.92


def test_settling_does_not_let_large_classes_swallow_small_ones():
    rng = np.random.default_rng(0)
    parts = rng.integers(6, size=(2, 500))
    x = np.hstack([0.6 * rng.normal(size=(6, 20))[part] + rng.normal(size=(500, 20)) for part in parts])
    labels = 6 * parts[0] + parts[1]
    right = cubes_of(x.astype(np.float32), labels).argmax(axis=2) == labels[:, None]
    assert right[:, SETTLED].mean() >= 0.97 * right[:, UNSEEN].mean() > 0.3
