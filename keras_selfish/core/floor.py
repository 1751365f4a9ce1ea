"""How much even noise the labels hold at least.

Even noise gives every label a floor: a rate at which it is given even where it is least expected. Overlap between
classes can leave a floor too, but seldom a flat one, and seldom the same for every class.
"""

from dataclasses import replace

import numpy as np
from scipy.special import betaincinv, expit, xlog1py, xlogy

from keras_selfish.core.frames import one_hot
from keras_selfish.core.noise import NoiseModel, fit_noise

_RATES = np.array([0.0005, 0.02, 0.06, 0.12, 0.2, 0.28, 0.37, 0.47, 0.6, 0.75])
_MOST_RATE = 0.85  # of that at which labels say nothing
_CLEAN = 0.25  # the prior chance that the labels hold no even noise; all other rates are alike
_QUANTILE = 0.42  # of the rate's posterior: too low a rate repairs less, but too high a one does harm
_SKILL_BY_CHANCE = 8  # of log likelihood, above that of the classes' shares alone
_SURELY = 0.05  # the quantile of a class's own floor that is taken for real
_LIKELIHOOD_WEIGHT = 0.6  # beside the counts: it rests on the shape of a softmax, which is only roughly right
_HOPELESS = 100  # log likelihood below the best, at which higher rates are not tried
_LEAST_ROWS = 30
_DRAWS = -np.log((np.arange(16) + 0.5) / 16)[:, None, None]  # of an exponential distribution


def fit_floor(scores: np.ndarray, given: np.ndarray) -> NoiseModel:
    """The noise model at a rate that both the likelihood and the counts at each class's floor allow."""
    count, _, classes = scores.shape
    tried = _RATES[_MOST_RATE * (classes - 1) / classes > _RATES]
    models: list[NoiseModel] = []
    likelihoods = np.zeros(len(tried))
    for at, rate in enumerate(tried):
        models.append(fit_noise(scores, given, rate=rate, start=models[-1] if models else None))
        likelihoods[at:] = models[-1].log_likelihood(scores, given)
        if likelihoods[at] < likelihoods.max() - _HOPELESS:
            likelihoods[at + 1 :] -= 10 * _HOPELESS
            break
    order = np.argsort(models[likelihoods.argmax()].belief(scores), axis=0)
    labels, rows = one_hot(given, classes), min(count, max(_LEAST_ROWS, count // (12 if classes < 4 else 6)))
    least, most = (np.take_along_axis(labels, part, axis=0).sum(axis=0) for part in (order[:rows], order[-rows:]))

    def at_floor(model: NoiseModel) -> np.ndarray:
        return np.exp(np.take_along_axis(model.belief(scores), order[:rows], axis=0)).mean(axis=0)

    rates = np.linspace(tried[0], tried[-1], 200)
    logs = _LIKELIHOOD_WEIGHT * np.interp(rates, tried, likelihoods)
    logs += _log_likelihood_of_floors(rates, rows, least, most, at_floor(models[0]))
    posterior = np.exp(logs - logs.max())
    posterior[0] *= 1 + len(rates) * _CLEAN / (1 - _CLEAN)
    rate = np.interp(_QUANTILE, posterior.cumsum() / posterior.sum(), rates)
    # Where the features say nothing, a rare label is no more suspect than a common one.
    skill = likelihoods.max() - xlogy(labels.sum(axis=0), labels.mean(axis=0)).sum()
    rate = max(tried[0], rate * expit((skill - _SKILL_BY_CHANCE) / 2))
    model = fit_noise(scores, given, rate=rate, start=models[np.abs(tried[: len(models)] - rate).argmin()])
    # What a class has above the floor is real, also where the model cannot see it.
    expected = rate / (classes - 1) + at_floor(model)
    anywhere = np.maximum(betaincinv(least + 0.01, rows - least + 1, _SURELY) - expected, 0)
    return replace(model, anywhere=anywhere / max(1, 2 * anywhere.sum()))


def _log_likelihood_of_floors(
    rates: np.ndarray, rows: int, least: np.ndarray, most: np.ndarray, if_clean: np.ndarray
) -> np.ndarray:
    """Of each class's label being given to `least` of the `rows` where it is least expected.

    Those rows hold nearly none of the class, or else about as many as a model without noise expects, `if_clean`. The
    first is the likelier, the more often the label is given where it is `most` expected.
    """
    others = len(least) - 1
    floors, reached = rates[:, None] / others, 0.9 * (1 - np.minimum(1, (least + 1) / (most + 1e-3))) ** 2

    def binomial(chance: np.ndarray) -> np.ndarray:
        return xlogy(least, chance) + xlog1py(rows - least, -chance)

    def averaged(overlap: np.ndarray) -> np.ndarray:
        return np.exp(binomial(np.minimum(floors + _DRAWS * overlap, 0.999)) - binomial(least / rows)).mean(axis=0)

    pure, mixed = averaged(0.1 * floors + 0.002 / others), averaged(np.maximum(if_clean, 0.01) * (1 - floors))
    return np.log(reached * pure + (1 - reached) * mixed + 1e-5).sum(axis=1)
