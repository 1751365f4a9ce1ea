import numpy as np
import pytest
from scipy.special import expit
from sklearn.metrics import f1_score

from keras_selfish.core import tags


def chances(guesses, given, caution=tags.OF_CONTENT):
    channel = tags.fit_channel(guesses[:, None], given.astype(np.int8), caution)
    return expit(np.add(*channel.clues(guesses[:, None], given))), channel


@pytest.fixture
def rng():
    return np.random.default_rng(7)


def test_each_tag_gets_its_own_rates(rng):
    truth, missed = rng.random((3000, 4)) < 0.3, np.array([0.1, 0.2, 0.3, 0.4])
    found, channel = chances(
        truth + rng.normal(0, 0.2, truth.shape), rng.random(truth.shape) < np.where(truth, 1 - missed, 0.03)
    )
    np.testing.assert_allclose(channel.together.rates, np.c_[missed, [0.03] * 4], atol=0.035)
    assert np.mean((found > 0.5) == truth) > 0.99


@pytest.mark.parametrize("sharpness", [0, 1, 3, 8])
def test_overlap_is_not_taken_for_noise(rng, sharpness):
    likely = expit(sharpness * rng.normal(size=(2000, 6)) - np.arange(6))
    truth = rng.random(likely.shape) < likely
    assert f1_score(truth, chances(likely, truth)[0] > 0.5, average="micro") > 0.995


@pytest.mark.parametrize("shares", [(0.15, 0.8), (0.3, 0.7), (0.02, 0.55)])
def test_the_segments_of_a_table_keep_their_tags(rng, shares):
    likely = np.take(shares, rng.random((1000, 3)) < 0.4)
    truth = rng.random(likely.shape) < likely
    assert np.array_equal(chances(likely + rng.normal(0, 0.03, likely.shape), truth, tags.OF_TABLES)[0] > 0.5, truth)


def test_a_few_slips_in_one_tag_are_mostly_found(rng):
    """Not always: by chance they may lie at the edge of their cluster, as overlap would."""
    truth = rng.random((8, 600, 3)) < 0.5
    slips = np.arange(1800).reshape(3, 600).T < 24
    found = [chances(one + rng.normal(0, 0.03, one.shape), one ^ slips, tags.OF_TABLES)[0] > 0.5 for one in truth]
    assert (found == truth)[:, slips].mean() > 0.6 and (found == truth)[:, ~slips].all()


def test_a_rare_tag_that_the_model_cannot_see_survives_among_noisy_ones(rng):
    truth = rng.random((2000, 6)) < [0.3] * 5 + [0.005]
    guesses = truth * [1, 1, 1, 1, 1, 0] + rng.normal(0, 0.15, truth.shape)
    given = np.c_[rng.random((2000, 5)) < np.where(truth[:, :5], 0.8, 0.05), truth[:, 5]]
    assert np.array_equal(chances(guesses, given)[0][:, 5] > 0.5, truth[:, 5])


def test_a_tag_is_doubted_where_its_partner_is_missing(rng):
    given = (rng.random((2000, 3)) < 0.3)[:, [0, 0, 1, 2]]
    given[:20, 1] ^= True
    doubt = np.abs(chances(rng.normal(size=given.shape), given)[0] - given)
    assert set(np.argsort(-doubt[:, 1])[:20]) == set(range(20))


def test_gold_shows_noise_that_looked_like_overlap(rng):
    logits = 2 * rng.normal(size=(2000, 4))
    truth = rng.random(logits.shape) < expit(logits)
    given = truth & (rng.random(truth.shape) > [0.5, 0.5, 0, 0])
    clues = np.stack([logits, 6 * (2 * given - 1), 2 * given - 1, 0 * logits], axis=1)
    found = tags.train_e2l(clues[:300], truth[:300])(clues)[300:]
    best = np.where(given, 1, expit(logits + np.log([0.5, 0.5, 1e-9, 1e-9])))[300:]
    assert np.abs(found - best).mean() < 0.03
    assert np.array_equal(
        tags.train_e2l(clues[:0], truth[:0])(clues).round(6), expit(clues[:, 0] + clues[:, 1]).round(6)
    )
