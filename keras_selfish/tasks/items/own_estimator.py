"""The user's scikit-learn estimator, whose out-of-fold predictions become the OUTSIDE frame."""

import dataclasses
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy.special import expit, softmax

from keras_selfish import console
from keras_selfish.data.dataset import Dataset
from keras_selfish.data.rows import ComputedRows
from keras_selfish.data.scaling import unscaled
from keras_selfish.data.splits import assign_folds, random_stream
from keras_selfish.errors import InputError
from keras_selfish.tasks.items.copies import find_piles
from keras_selfish.tasks.items.sample import leave_out_groups

NAME = "estimator"  # in a data set's `decoding`
_FOLDS = 5
_LEAST_CHANCE = 1e-3  # shared by the classes, since a tree or a vote is seldom as sure as it says


def is_estimator(model: object) -> bool:
    return all(hasattr(model, name) for name in ("fit", "predict", "get_params")) and not isinstance(model, type)


@dataclass(frozen=True)
class OwnEstimator:
    """A clone, fitted to all of a run's labels as they were before any check."""

    model: Any
    reads_features: bool  # ours, because it cannot read the rows as they came

    @classmethod
    def fit(cls, estimator: Any, data: Dataset, seed: int, x: Any = None) -> Self:
        """`x` is the rows as the user gave them, if they are at hand."""
        labels, errors = _labels_of(data), []
        rows = np.flatnonzero(_known(labels))
        for reads_features, inputs in enumerate(_forms(data, x)):
            try:
                return cls(_fitted(estimator, inputs, labels, rows, seed), bool(reads_features))
            except Exception as error:  # an estimator may raise anything for rows that it cannot read
                errors.append(f"{type(error).__name__}: {str(error).strip()[:300]}")
        raise InputError(f"The model {type(estimator).__name__} cannot be fitted to these rows. {errors[0]}")

    def with_out_of_fold(self, data: Dataset, seed: int, x: Any) -> Dataset:
        """The run's own rows, each predicted by a clone that saw neither its object nor a copy of it."""
        if data.pred_probs is not None:
            raise InputError("An estimator as model= makes pred_probs of its own, so give only one of the two.")
        name, rng = type(self.model).__name__, random_stream(seed, NAME)
        if self.reads_features:
            console.say(f"{name} cannot read x as it is, so it reads the features that the run made of it.")
        inputs, labels = self._inputs(data, x), _labels_of(data)
        piles = find_piles(_flat(data), lambda rows: labels[rows].reshape(len(rows), -1), rng)
        folds = assign_folds(leave_out_groups(data.groups, piles), data.labels.strata(), _FOLDS, rng)
        predictions = np.empty((len(data), _width(data)), np.float32)
        for fold in np.unique(folds):
            rows, others = np.flatnonzero(folds == fold), np.flatnonzero((folds != fold) & _known(labels))
            try:
                model = _fitted(self.model, inputs, labels, others, seed)
            except ValueError as error:
                raise InputError(f"{name} cannot be fitted to {len(others):,} of the rows: {error}") from None
            predictions[rows] = _predict(model, _take(inputs, rows), data)
        return dataclasses.replace(data, pred_probs=predictions, decoding=data.decoding | {NAME: name})

    def with_predictions(self, data: Dataset, x: Any = None) -> Dataset:
        """New rows."""
        return dataclasses.replace(data, pred_probs=_predict(self.model, self._inputs(data, x), data))

    def _inputs(self, data: Dataset, x: Any) -> Any:
        return _flat(data)[np.arange(len(data))] if self.reads_features else next(_forms(data, x))


def _forms(data: Dataset, x: Any) -> Iterator[Any]:
    """The rows as they came, and then as numbers."""
    everyone, content = np.arange(len(data)), data.content
    if x is not None:
        yield x
    elif content is None or content.pictures is not None:
        yield data.as_read[everyone]
    elif content.sparse is not None:
        yield content.sparse
    else:
        import pandas

        table = pandas.DataFrame({name: content.whole(name) for name in content.columns})
        yield table["text"].tolist() if list(table) == ["text"] else table
    yield _flat(data)[everyone]


def _flat(data: Dataset) -> ComputedRows:
    x = data.x if len(data.x.shape) > 2 else unscaled(data.x)
    width = int(np.prod(x.shape[1:]))
    return ComputedRows((len(data), width), lambda rows: x[rows].reshape(len(rows), width).astype(np.float32))


def _labels_of(data: Dataset) -> np.ndarray:
    """Numbers are floats, classes are whole numbers, and tags a row of 0 and 1. No label is NaN or negative."""
    return data.labels.unchecked(data.gold)


def _known(labels: np.ndarray) -> np.ndarray:
    known = ~np.isnan(labels) if labels.dtype.kind == "f" else labels >= 0
    return known if known.ndim == 1 else known[:, 0]


def _width(data: Dataset) -> int:
    return len(data.labels.prediction_names())


def _take(inputs: Any, rows: np.ndarray) -> Any:
    from scipy.sparse import issparse
    from sklearn.utils import _safe_indexing  # documented, despite its name

    return _safe_indexing(inputs.tocsr() if issparse(inputs) else inputs, rows)


def _fitted(estimator: Any, inputs: Any, labels: np.ndarray, rows: np.ndarray, seed: int) -> Any:
    from sklearn.base import clone

    model = clone(estimator)
    # The same call must give the same predictions, or a run could not be resumed.
    unseeded = [name for name, value in model.get_params().items() if name.endswith("random_state") and value is None]
    with warnings.catch_warnings(action="once"):
        return model.set_params(**dict.fromkeys(unseeded, seed)).fit(_take(inputs, rows), labels[rows])


def _predict(model: Any, inputs: Any, data: Dataset) -> np.ndarray:
    given, width = data.labels.given, _width(data)
    if given.dtype.kind == "f":
        return np.asarray(model.predict(inputs), np.float32).reshape(-1, 1)
    method = next(name for name in ("predict_proba", "decision_function", "predict") if hasattr(model, name))
    outputs = getattr(model, method)(inputs)
    if given.ndim == 2:
        if isinstance(outputs, list):  # one classifier for each tag, which may have seen one value only
            outputs = np.column_stack([one @ values for one, values in zip(outputs, model.classes_, strict=True)])
        return np.asarray(expit(outputs) if method == "decision_function" else outputs, np.float32)
    if not hasattr(model, "classes_"):
        raise InputError(f"The labels are classes, but {type(model).__name__} is no classifier.")
    if method == "predict":
        outputs = outputs[:, None] == model.classes_
    elif method == "decision_function":
        outputs = softmax(np.c_[-outputs, outputs] / 2 if outputs.ndim == 1 else outputs, axis=1)
    chances = np.full((len(outputs), width), _LEAST_CHANCE / width, np.float32)
    chances[:, model.classes_] += (1 - _LEAST_CHANCE) * outputs
    return chances
