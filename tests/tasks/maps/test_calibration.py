"""Calibration on invented detectors, whose true purity can be counted."""

import numpy as np
import pytest

from keras_selfish.tasks.maps import metrics
from keras_selfish.tasks.maps.calibration import BLANK, CLEAN, NOISED, Calibration, Trials, accept


def strengths_of(hits, rng):
    """Every row gives one candidate: its source if it has an uncatalogued one, else a false one."""
    return np.where(hits, rng.beta(5, 2, len(hits)), rng.beta(1.2, 6, len(hits)))


def calibrate(gold, missed_share, seed=0, rows=20_000):
    rng = np.random.default_rng(seed)
    kinds = np.repeat([BLANK, NOISED, CLEAN], gold)
    index, real = np.arange(len(kinds)), kinds == NOISED
    trials = Trials(strengths_of(real, rng), real, index, kinds, real.astype(int), index)
    hits, catalogued = rng.random(rows) < missed_share, np.zeros(rows, bool)
    strengths = strengths_of(hits, rng)
    calibration = Calibration.counted(trials, strengths, catalogued, np.array([rows, 0]))
    order, calibration.seen = np.argsort(-strengths), (strengths, catalogued)
    return calibration, calibration.scores(strengths, catalogued)[order], hits[order]


@pytest.mark.parametrize("missed_share", [0.05, 0.3, 0.8])
def test_scores_are_probabilities_however_many_sources_the_catalogue_missed(missed_share):
    calibration, scores, hits = calibrate(3000, missed_share)
    assert calibration.missed[0] == pytest.approx(hits.sum(), rel=0.07)
    assert (np.diff(scores) <= 0).all()
    assert np.abs(np.bincount((10 * scores).astype(int), hits - scores)).sum() / hits.sum() < 0.1
    for purity in (0.85, 0.95):
        assert hits[accept(scores, purity, 0)].mean() == pytest.approx(purity, abs=0.04)


@pytest.mark.parametrize("seed", range(5))
def test_a_complete_catalogue_gets_almost_nothing_accepted(seed):
    _, scores, _ = calibrate(150, 0, seed, rows=2000)
    assert accept(scores, 0.9, 0).sum() <= 2


def test_intervals_hold_the_truth_and_narrow_with_gold():
    widths, covered = {}, []
    for gold in (40, 1000):
        for seed in range(10):
            calibration, scores, hits = calibrate(gold, 0.4, seed, rows=4000)
            accepted = accept(scores, 0.9, 0)
            draws = [calibration.resample(scores[accepted][-1], doubt, calibration.seen) for doubt in (0, 1)]
            low, high = np.quantile(draws, 0.05, axis=2).min(axis=0), np.quantile(draws, 0.95, axis=2).max(axis=0)
            true = hits.sum(), hits[accepted].sum() / hits.sum(), hits[accepted].mean()
            covered.append((low <= true) & (true <= high))
            widths[gold] = high[2] - low[2]
    assert (np.mean(covered, axis=0) >= 0.8).all()
    assert widths[1000] < 0.05 < 0.1 < widths[40]


def test_accept_takes_the_longest_head_that_is_pure_enough():
    scores = np.array([1.0, 0.98, 0.75, 0.4])
    assert accept(scores, 0.9, 0).tolist() == [True, True, True, False]
    assert accept(scores, 0.9, 0.8).tolist() == [True, True, False, False]


def test_recall_at_a_purity_by_hand():
    curve = metrics.purity_curve(np.array([5.0, 4, 3, 2, 1]), np.array([1, 0, 1, 1, 0], bool), wanted=4)
    assert [metrics.recall_at(*curve, purity) for purity in (1, 0.75)] == [0.25, 0.75]
    assert metrics.average_precision(*curve) == pytest.approx((1 + 2 / 3 + 3 / 4) / 4)


def test_a_list_cannot_be_cut_between_equal_scores():
    curve = metrics.purity_curve(np.ones(2), np.array([True, False]), wanted=1)
    assert metrics.recall_at(*curve, 0.9) == 0


def test_cosine_by_hand():
    assert metrics.cosine(np.array([3.0, 0]), np.array([1.0, 1])) == pytest.approx(0.5**0.5)
    assert metrics.cosine(np.ones(2), np.zeros(2)) == 0
