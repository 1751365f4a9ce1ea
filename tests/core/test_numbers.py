import numpy as np
import pytest

from keras_selfish.core import estimates
from keras_selfish.core.numbers import fit_channel, fit_scale

ROWS = 1500


def repaired(guess, given, truth=None, gold=0, paired=True):
    """The chance of a gross error, the estimate and its interval, where the model's guess is known."""
    truth = given if truth is None else truth
    scale = fit_scale(given, truth[:gold])
    guesses = scale(guess)[:, None]
    channel = fit_channel(guesses, given, scale, 0.42)
    clues, blank = (estimates.clues_of(guesses, guesses[:, 0], one, channel, scale) for one in (given, given * np.nan))
    examples = np.r_[blank[:gold], clues[: gold * paired]]
    outputs = estimates.train_e2l(examples, scale(np.r_[truth[:gold], truth[: gold * paired]]), 0.0)(clues)
    return outputs[:, estimates.ODDS_OUT] > 0, *estimates.as_numbers(outputs, given, scale)


@pytest.fixture
def rng():
    return np.random.default_rng(7)


@pytest.mark.parametrize(
    "draw",
    [
        lambda rng, mean: mean * rng.lognormal(0, 0.5, ROWS),
        lambda rng, mean: mean + mean * rng.standard_t(3, ROWS) / 4 - 20,
        lambda rng, mean: rng.exponential(mean),
        lambda rng, mean: rng.poisson(mean / 50),
        lambda rng, mean: (rng.random(ROWS) < 0.3) * rng.gamma(2, mean * 1.6),
        lambda rng, mean: np.minimum(mean * rng.lognormal(0, 0.2, ROWS), 99),
        lambda rng, mean: np.clip(np.round(np.log(mean) + rng.normal(0, 0.7, ROWS)), 1, 5),
        lambda rng, mean: rng.choice([10, 22], ROWS) + rng.normal(size=ROWS),
        lambda rng, mean: np.where(rng.random(ROWS) < 0.04, rng.choice([1, 1, 1, 2], ROWS), rng.integers(9, 16, ROWS)),
    ],
    ids=[
        "skewed",
        "growing noise",
        "waiting times",
        "counts",
        "mostly zero",
        "capped",
        "stars",
        "two humps",
        "lowest mark",
    ],
)
def test_clean_numbers_stay(rng, draw):
    mean = rng.lognormal(3, 1, ROWS)
    guess, given = np.median([draw(rng, mean) for _ in range(15)], axis=0), draw(rng, mean).astype(float)
    gross, estimate, _, _ = repaired(guess, given)
    assert gross.mean() < 0.005 and np.array_equal(estimate[~gross], given[~gross])


@pytest.mark.parametrize("factor", [10, 0.01, -1, 2.54])
def test_a_factor_is_divided_out(rng, factor):
    guess = rng.lognormal(5, 1, ROWS)
    truth = (guess * rng.lognormal(0, 0.1, ROWS)).round(1)
    gross, estimate, _, _ = repaired(guess, np.r_[truth[:60] * factor, truth[60:]])
    assert np.mean(estimate[:60] == truth[:60]) > 0.95 and gross[60:].sum() < 4


@pytest.mark.parametrize("wrong", [[-999] * 200, [0] * 50, [1e30], None], ids=["-999", "0", "huge", "swapped"])
def test_other_gross_errors_become_the_guess(rng, wrong):
    guess = rng.normal(120, 15, ROWS)
    truth = guess + rng.normal(0, 1, ROWS)
    wrong = truth[:80][::-1] if wrong is None else wrong
    given = np.r_[wrong, truth[len(wrong) :]]
    gross, estimate, _, _ = repaired(guess, given)
    assert gross[np.abs(given - truth) > 8].all() and gross[given == truth].sum() < 4
    assert np.abs(estimate - guess)[gross].max() < 1


def test_a_number_that_gold_confirms_is_no_stand_in(rng):
    given = np.r_[[999.0] * 30, rng.normal(50, 5, 300)]
    assert fit_scale(given, given[:0]).stand_ins.tolist() == [999]
    assert not len(fit_scale(given, given[:1]).stand_ins)


@pytest.mark.parametrize("paired", [True, False])
def test_gold_gives_the_posterior_mean_and_true_intervals(rng, paired):
    guess = rng.normal(size=ROWS)
    truth = guess + rng.normal(0, 0.3, ROWS)
    _, estimate, low, high = repaired(guess, truth + rng.normal(0, 0.6, ROWS), truth, 300, paired)
    best = (0.3**-2 + 0.6**-2) ** -0.5
    assert np.sqrt(np.mean((estimate - truth)[300:] ** 2)) < (1.05 if paired else 1.2) * best
    assert 0.92 < np.mean(((low <= truth) & (truth <= high))[300:]) < (0.98 if paired else 1)
