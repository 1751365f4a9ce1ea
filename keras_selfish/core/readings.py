"""Without gold, the data cannot tell noise from overlap. So noise is fitted twice, and one number weighs the fits.

The cautious reading counts only the `floor` as noise. The bold one fits the whole transition matrix, which is the most
noise that the data allows. It is believed as far as the further noise that it finds stands out from the model's own
errors. Content needs less of that than a table does: a person judged the content, and the model sees what they saw,
while a table's label may be an outcome that its columns only hint at.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit

from keras_selfish.core.floor import fit_floor
from keras_selfish.core.noise import NoiseModel, fit_noise
from keras_selfish.core.self_training import FEW_CLASSES

# Clarity is the share of the model's disagreements with the labels that only the bold reading explains, times how
# well the model separates the classes. At these values of it, both readings are equally likely.
_OF_TABLES, _OF_CONTENT = 0.39, 0.17
_DOUBT = 0.1  # of that clarity, which multiplies the odds by e
_MOST_LIKENESS = (0.75, 0.87), (0, 3)  # by separation: a weak model would explain all its errors by it
_SHARED_MISTAKES = 0.5  # log odds by which a person's choice between two classes is weaker evidence than it seems
_LEAST_ROWS = 10


@dataclass(frozen=True)
class Readings:
    cautious: NoiseModel
    bold: NoiseModel
    boldness: float  # the chance that the bold reading is the true one
    recall: np.ndarray  # (classes,) how often the model expects to find each class, under the bold reading
    separation: float  # the mean of that over the given classes
    rates: np.ndarray  # (2,) the share of wrong labels under each reading


def fit_readings(scores: np.ndarray, given: np.ndarray, content: float = 0.0, self_trained: bool = False) -> Readings:
    """From the (N, scores, classes) of labelled rows. `content` runs from 0 for a table to 1 for content.

    If the first score is `self_trained`, it alone serves the bold reading. The likelihood would prefer the others,
    since they also predict people's mistakes. With many classes it is too weak for that, and stays out of the cautious
    reading.
    """
    _, depth, classes = scores.shape
    if len(given) < _LEAST_ROWS:
        keeping = NoiseModel(np.full(depth, 2 / depth), np.zeros(classes), 20.0, np.empty((0, 0)), 0.0)
        return Readings(keeping, keeping, 0.0, np.zeros(classes), 0.0, np.zeros(2))
    many = classes > FEW_CLASSES
    skipped, own = int(self_trained and many and depth > 1), scores[:, : 1 if self_trained and not many else depth]
    cautious = fit_floor(scores[:, skipped:], given)
    cautious = replace(cautious, weights=np.pad(cautious.weights, (skipped, 0)))
    bold = fit_noise(own, given, by_pair=True)
    belief = np.exp(bold.belief(own))
    recall = np.bincount(belief.argmax(axis=1), belief.max(axis=1), classes) / (belief.sum(axis=0) + 1e-30)
    separation = float(recall[np.unique(given)].mean())
    if classes == 2 and self_trained:  # with two classes, likeness cannot be told from a sharper model
        bold = replace(bold, stay=bold.stay - _SHARED_MISTAKES)
    bold_rate = _wrong(bold, own, given)
    cautious_rate = _wrong(cautious, scores, given)
    # In a table, two classes that get each other's labels alike are more likely to overlap than to have been swapped.
    unlike_overlap = min(bold_rate, _even_or_one_way(bold, belief.mean(axis=0)))
    further = max(0.0, content * bold_rate + (1 - content) * unlike_overlap - cautious_rate)
    clarity = separation * further / (further + 1 - separation + 1e-9)
    clarity *= min(_beyond_chance(bold_rate, given), content + (1 - content) * _mostly_right(bold))
    if classes > 2 and (most := min(1, 4 * content) * float(np.interp(separation, *_MOST_LIKENESS))):
        bold = fit_noise(own, given, by_pair=True, most_likeness=most, start=bold)
    bold = replace(bold, weights=np.pad(bold.weights, (0, depth - own.shape[1])))
    rates = np.array([_wrong(model, scores, given) for model in (cautious, bold)])
    needed = _OF_TABLES + content * (_OF_CONTENT - _OF_TABLES)
    return Readings(cautious, bold, float(expit((clarity / needed - 1) / _DOUBT)), recall, separation, rates)


def odds_for_keeping(scores: np.ndarray, given: np.ndarray, claimed_rate: float) -> np.ndarray:
    """For a model that estimates the noise by itself: the log odds to add to each class's labels.

    They bring its `claimed_rate` of wrong labels down to what the readings find in its (N, classes) scores, and keep
    the labels of a class that it cannot find.
    """
    readings = fit_readings(scores[:, None], given, content=1.0)
    believed = np.interp(readings.boldness, (0, 1), readings.rates) + 1e-6
    return max(0.0, np.log(claimed_rate / believed + 1e-9)) - 2 * np.log(np.clip(2 * readings.recall, 1e-3, 1))


def _even_or_one_way(model: NoiseModel, shares: np.ndarray) -> float:
    """The share of labels that go wrong evenly, or from one class to another and not back."""
    if not model.pairs.size:
        return 1.0
    rates, others = model.transition() / model.transition().sum(axis=1, keepdims=True), ~np.eye(len(shares), dtype=bool)
    even = np.median(np.minimum(rates, rates.T)[others]) * (len(shares) - 1)
    return float(even + shares @ np.maximum(rates - rates.T, 0).sum(axis=1))


def _mostly_right(model: NoiseModel) -> float:
    """Falls to 0 where some class would get another's label as often as its own, as a real minority seems to."""
    if not model.pairs.size:
        return 1.0
    relative = model.transition() / np.diag(model.transition())[:, None] - np.eye(len(model.pairs))
    return float(max(0, 1 - relative.max() ** 4))


def _beyond_chance(rate: float, given: np.ndarray) -> float:
    """Falls to 0 where labels would say nothing. A model finds clusters in any rows, whatever their labels."""
    by_chance = 1 - np.square(np.bincount(given) / len(given)).sum()
    return float(max(0, 1 - (rate / (by_chance + 1e-9)) ** 4))


def _wrong(model: NoiseModel, scores: np.ndarray, given: np.ndarray) -> float:
    return float(1 - model.posterior(scores, given)[np.arange(len(given)), given].mean())
