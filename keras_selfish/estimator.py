"""A scikit-learn classifier that repairs its labels before it learns from them."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np
from scipy.sparse import issparse
from sklearn.base import BaseEstimator, ClassifierMixin, MetaEstimatorMixin, clone
from sklearn.linear_model import LogisticRegression
from sklearn.utils import check_consistent_length, check_random_state, column_or_1d, get_tags
from sklearn.utils.metaestimators import available_if
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from keras_selfish import console
from keras_selfish.api import relabel


def _inner_has(name: str) -> Callable[["SelfishClassifier"], bool]:
    return lambda self: hasattr(getattr(self, "estimator_", self._inner()), name)


class SelfishClassifier(ClassifierMixin, MetaEstimatorMixin, BaseEstimator):
    """Repairs `y` with `relabel`, and then fits `estimator` to the repaired labels.

    Args:
        estimator: Any scikit-learn classifier. The default is logistic regression.
        caution: "auto", "high" or "low", as in `relabel`.
        random_state: Seeds the repair, and `estimator` if it has no seed of its own.

    Attributes:
        estimator_: The fitted clone of `estimator`.
        classes_: The classes of `y`. One that the repair would empty keeps its rows.
        labels_: The repaired label of each training row.
        given_confidence_: The chance that each given label was right.

    Example:
        >>> import numpy as np
        >>> from sklearn.tree import DecisionTreeClassifier
        >>> from keras_selfish import SelfishClassifier
        >>> truth = np.arange(300) % 3
        >>> x = 8 * np.eye(3)[truth] + np.random.default_rng(0).normal(size=(300, 3))
        >>> y = np.where(np.arange(300) % 10 == 0, (truth + 1) % 3, truth)
        >>> SelfishClassifier(DecisionTreeClassifier()).fit(x, y).score(x, truth)
        1.0
    """

    def __init__(self, estimator: Any = None, *, caution: str = "auto", random_state: Any = 0) -> None:
        self.estimator, self.caution, self.random_state = estimator, caution, random_state

    def fit(self, X: Any, y: Any, **fit_params: Any) -> Self:
        """Repair `y`, and fit a clone of the estimator, which also gets `fit_params`."""
        if _is_numeric(X):
            checked, y = validate_data(self, X, y, **self._checks())
            X = X if hasattr(X, "columns") else checked
        else:
            validate_data(self, X, y, skip_check_array=True)
            y = column_or_1d(y, warn=True)
            check_consistent_length(X, y)
        check_classification_targets(y)
        self.classes_, given = np.unique(y, return_inverse=True)
        seed = int(check_random_state(self.random_state).randint(2**31 - 1))
        labels, self.given_confidence_ = self._repair(X, given, seed)
        self.labels_, inner = self.classes_[labels], clone(self._inner())
        if inner.get_params(deep=False).get("random_state", 0) is None:
            inner.set_params(random_state=seed)
        self.estimator_ = inner.fit(X, self.labels_, **fit_params)
        return self

    def predict(self, X: Any) -> np.ndarray:
        """The fitted estimator's classes."""
        return self._ask("predict", X)

    @available_if(_inner_has("predict_proba"))
    def predict_proba(self, X: Any) -> np.ndarray:
        """The fitted estimator's probabilities."""
        return self._ask("predict_proba", X)

    @available_if(_inner_has("decision_function"))
    def decision_function(self, X: Any) -> np.ndarray:
        """The fitted estimator's scores."""
        return self._ask("decision_function", X)

    def __sklearn_tags__(self) -> Any:
        tags, inner = super().__sklearn_tags__(), get_tags(self._inner())
        for name in ("sparse", "allow_nan", "positive_only"):
            setattr(tags.input_tags, name, getattr(inner.input_tags, name))
        if inner.classifier_tags:
            tags.classifier_tags.poor_score = inner.classifier_tags.poor_score
            tags.classifier_tags.multi_class = inner.classifier_tags.multi_class
        return tags

    def _inner(self) -> Any:
        return LogisticRegression(max_iter=1000) if self.estimator is None else self.estimator

    def _checks(self) -> dict[str, Any]:
        """Whether it takes missing values is for the estimator to say: a pipeline may fill them in."""
        return {"accept_sparse": "csr" if get_tags(self).input_tags.sparse else False, "ensure_all_finite": "allow-nan"}

    def _ask(self, method: str, x: Any) -> np.ndarray:
        check_is_fitted(self)
        if _is_numeric(x):
            checked = validate_data(self, x, reset=False, **self._checks())
            x = x if hasattr(x, "columns") else checked
        return getattr(self.estimator_, method)(x)

    def _repair(self, x: Any, given: np.ndarray, seed: int) -> tuple[np.ndarray, np.ndarray]:
        if len(self.classes_) < 2:
            return given, np.ones(len(given))
        if hasattr(x, "reset_index"):  # its index may repeat, as after resampling
            x = x.reset_index(drop=True)
        elif isinstance(x, np.ndarray) and x.dtype.kind == "f" and np.isnan(x).any():
            import pandas

            x = pandas.DataFrame(x)
        with console.silenced():
            result = relabel(x, given, task="classes", caution=self.caution, seed=seed)
        labels = result.labels
        while len(emptied := np.setdiff1d(given, labels)):
            labels = np.where(np.isin(given, emptied), given, labels)
        return labels, result.given_confidence


def _is_numeric(x: Any) -> bool:
    """False for texts and for tables with other columns than numbers, which only a pipeline can read."""
    if hasattr(x, "columns"):
        return np.asarray(x).dtype.kind in "biuf"
    if issparse(x) or (cells := np.asarray(x)).ndim != 1 or not cells.size:
        return True
    return not isinstance(cells[0], str)
