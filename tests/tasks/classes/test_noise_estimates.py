import numpy as np
import pytest

from keras_selfish.tasks.classes import estimates
from keras_selfish.tasks.classes.augment import jitter
from keras_selfish.tasks.classes.decisions import calibration_error, score_labels
from keras_selfish.tasks.classes.noise_model import (
    draw_wrong_labels,
    fit_noise_matrix,
    forget,
    hard_row_allowance,
    matrix_behind_memory,
    measure_memory,
    temper,
)

PAIR_FLIP = np.array([[0.6, 0.4, 0], [0, 0.6, 0.4], [0.4, 0, 0.6]])
SETS = ((20_000, PAIR_FLIP), (4000, PAIR_FLIP), (1000, np.eye(3)))  # sample, unseen, gold


def draw(probabilities, rng):
    return (probabilities.cumsum(axis=1) > rng.random((len(probabilities), 1))).argmax(axis=1)


def labelled(rng, rows, noise, overconfidence=1, spread=0.2):
    """A model's probabilities, and labels that `noise` made of classes that were drawn from them."""
    probabilities = rng.dirichlet([spread] * len(noise), rows)
    return temper(probabilities, overconfidence), draw(noise[draw(probabilities, rng)], rng)


@pytest.mark.parametrize("overconfidence", [1, 2.5])
def test_the_noise_matrix_is_found_behind_an_unsure_model(overconfidence):
    rng = np.random.default_rng(0)
    sample, unseen, gold = (labelled(rng, rows, noise, overconfidence) for rows, noise in SETS)
    matrix, power = fit_noise_matrix(sample, unseen, gold)
    np.testing.assert_allclose(matrix, PAIR_FLIP, atol=0.03)
    assert power == pytest.approx(1 / overconfidence, rel=0.15)


def test_memorised_labels_do_not_hide_the_noise():
    rng = np.random.default_rng(0)
    (honest, given), unseen, gold = (labelled(rng, rows, noise) for rows, noise in SETS)
    memorised = temper(honest * np.exp(3 * np.eye(3)[given]), 1)
    assert measure_memory((honest, given), unseen) < 0.2
    assert measure_memory((memorised, given), unseen) == pytest.approx(3, abs=0.6)
    np.testing.assert_allclose(forget(memorised, given, 3), honest, atol=1e-9)
    assert np.diag(fit_noise_matrix((memorised, given), unseen, gold)[0]).mean() == pytest.approx(0.6, abs=0.03)


def seen_by_a_model_and_a_person(classes, rng):
    """Classes are points, and each row lies near its own. The model sees it clearly, and the person in haste."""
    centres, truth = 2 * rng.normal(size=(classes, 5)), rng.integers(classes, size=30_000)
    rows = centres[truth] + rng.normal(size=(len(truth), 5))

    def belief(blur):
        seen = rows + blur * rng.normal(size=rows.shape)
        return temper(np.exp(-np.sum((seen[:, None] - centres) ** 2, axis=2) / 2), 1)

    return belief(0), belief(1.5).argmax(axis=1), truth


def matrix_and_allowance(beliefs, given, truth):
    matrix, _ = fit_noise_matrix((beliefs, given), (beliefs[-2000:], given[-2000:]), (beliefs[:500], truth[:500]))
    return matrix, hard_row_allowance(matrix, beliefs)


def test_labels_that_come_from_looking_are_trusted_less_and_more_are_repaired():
    beliefs, given, truth = seen_by_a_model_and_a_person(10, np.random.default_rng(0))
    matrix, allowance = matrix_and_allowance(beliefs, given, truth)
    plain, wary = (np.mean((beliefs * (matrix.T[given] + more)).argmax(axis=1) == truth) for more in (0, allowance))
    assert wary > plain + 0.01


@pytest.mark.parametrize(("classes", "furthest"), [(10, 9), (10, 1), (2, 1)], ids=["symmetric", "pairs", "two classes"])
def test_noise_that_ignores_looks_gets_next_to_no_allowance(classes, furthest):
    rng = np.random.default_rng(0)
    beliefs, _, truth = seen_by_a_model_and_a_person(classes, rng)
    shift = rng.integers(1, furthest + 1, len(truth)) * (rng.random(len(truth)) < 0.3)
    assert matrix_and_allowance(beliefs, (truth + shift) % classes, truth)[1] < 0.005


def test_a_model_that_came_memorised_shows_the_noise_on_gold():
    rng, sure = np.random.default_rng(0), np.eye(3)
    truth = np.arange(3000) % 3
    given, echoed = draw(PAIR_FLIP[truth], rng), draw(PAIR_FLIP[truth], rng)
    np.testing.assert_allclose(matrix_behind_memory((sure[given], given), (sure[echoed], truth)), PAIR_FLIP, atol=0.04)
    assert matrix_behind_memory((sure[truth], given), (sure[truth], truth)) is None
    common = np.where(np.arange(3000) < 2900, 0, truth)
    assert matrix_behind_memory((sure[0 * truth], common), (sure[0 * truth], truth)) is None


def test_many_classes_with_few_rows_each_get_no_empty_entries_by_chance():
    rng = np.random.default_rng(0)
    noise = np.where(np.eye(50), 0.51, 0.01)
    sample, unseen, gold = (labelled(rng, 2000, matrix, spread=0.002) for matrix in (noise, noise, np.eye(50)))
    np.testing.assert_allclose(fit_noise_matrix(sample, unseen, gold)[0], noise, rtol=0.4)


def test_wrong_labels_follow_the_matrix():
    matrix = np.array([[0.6, 0.1, 0.3], [0.1, 0.8, 0.1], [0.1, 0.1, 0.8]])
    drawn = draw_wrong_labels(matrix, np.zeros(100, int), (np.arange(100) + 0.5) / 100)
    assert np.bincount(drawn).tolist() == [0, 25, 75]


def simulated_estimate(rng, accuracy, gold=300):
    """A model of known accuracy, whose word E2L always takes, on labels that are 40% wrong."""
    confusion = np.where(np.eye(3), accuracy, (1 - accuracy) / 2)
    truth, doubted = rng.integers(3, size=gold), rng.integers(3, size=2000)
    predicted = np.tile(draw(confusion[truth], rng), 2)
    agreement = np.zeros((3, 3))
    np.add.at(agreement, (draw(confusion[doubted], rng), draw(PAIR_FLIP[doubted], rng)), 1)
    trial = estimates.Trial(
        groups=np.tile(np.arange(gold), 2),
        truth=np.tile(truth, 2),
        given=np.concatenate([truth, (truth + 1) % 3]),
        start=np.repeat([estimates.CLEAN, estimates.NOISED], gold),
        predicted=predicted,
        posterior=temper(confusion[predicted], 2),
    )
    return estimates.estimate(trial, agreement, 0.0, rng)


def test_intervals_cover_the_truth_and_are_not_idle():
    rng = np.random.default_rng(1)
    results = [simulated_estimate(rng, accuracy=0.8) for _ in range(20)]
    for key, truth in (("noise_rate", 0.4), ("clean_after", 0.8)):
        low, high = (np.array([r[key][end] for r in results]) for end in ("low", "high"))
        assert np.sum((low <= truth) & (truth <= high)) >= 17
        assert np.mean(high - low) < 0.25
    # E2L was given twice the confidence that it deserves.
    assert np.mean([r["confidence_power"] for r in results]) == pytest.approx(0.5, abs=0.08)


def test_the_interval_allows_for_labels_that_err_where_the_model_does():
    """On gold with made-up noise, E2L mends every mistake of an 80% model. Real wrong labels may not let it."""
    rng = np.random.default_rng(0)
    truth = np.tile(np.arange(3000) % 3, 2)
    trial = estimates.Trial(
        groups=np.tile(np.arange(3000), 2),
        truth=truth,
        given=(truth + np.repeat([0, 1], 3000)) % 3,
        start=np.repeat([estimates.CLEAN, estimates.NOISED], 3000),
        predicted=(truth + 2 * (np.arange(6000) % 5 == 0)) % 3,
        posterior=np.eye(3)[truth],
    )
    figure = estimates.estimate(trial, 1000 * PAIR_FLIP, 0.0, rng)["clean_after"]
    assert figure["value"] == pytest.approx(1)
    assert figure["low"] == pytest.approx(0.8, abs=0.02)


def test_flawless_gold_does_not_claim_certainty():
    figure = simulated_estimate(np.random.default_rng(0), accuracy=1.0, gold=20)["clean_after"]
    assert figure["value"] == 1
    assert figure["low"] < 0.95


def test_scores_by_hand():
    truth, given, labels = np.array([[0, 0, 0, 0, 0, 0], [0, 0, 1, 1, 1, -1], [0, 1, 0, 2, 1, 0]])
    expected = {"clean": 0.5, "precision": 2 / 3, "recall": 2 / 3, "repaired": 1, "spoiled": 1}
    assert score_labels(labels, given, truth) == expected
    assert calibration_error(np.array([0.9, 0.9, 0.5, 0.5]), np.array([1, 1, 1, 0])) == pytest.approx(0.05)


@pytest.mark.parametrize("mirror", [False, True])
def test_jitter_keeps_a_spot_near_its_place_or_its_mirror_image(mirror):
    images = np.zeros((200, 20, 40, 1), np.float32)
    images[:, 9:11, 29:31] = 1
    columns = jitter(images, mirror, np.random.default_rng(0)).sum(axis=(1, 3)).argmax(axis=1)
    assert (np.minimum(abs(columns - 29.5), abs(columns - 9.5)) < 7).all()
    assert np.mean(columns < 20) == pytest.approx(0.5 * mirror, abs=0.1)
    assert columns[columns > 20].std() > 1
