"""What the Python functions return."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from keras_selfish import console
from keras_selfish.errors import InputError
from keras_selfish.labels.kinds import KINDS
from keras_selfish.loop import predict
from keras_selfish.loop.fitted import Fitted
from keras_selfish.models.given import GivenModel
from keras_selfish.report import notebook
from keras_selfish.tasks.outputs import Answers, Findings, Outputs
from keras_selfish.tasks.recipe import Resources

if TYPE_CHECKING:
    import pandas


@dataclass(frozen=True, repr=False)
class Result:
    """What `relabel` and `predict` return. Each array has an entry for every input row.

    Attributes:
        labels: The repaired labels, in the values, shape and dtype of the given ones.
        confidence: The chance that each of them is right.
        given_confidence: The chance that the given label was right; NaN where there was none.
        changed: Which rows have another label than they were given.
        metrics: Counts, estimates and warnings, as in `metrics.json`.

    Example:
        >>> import numpy as np
        >>> from keras_selfish import relabel
        >>> x = np.random.default_rng(0).normal(size=(200, 2)) + np.repeat([[0, 8], [8, 0]], 100, axis=0)
        >>> result = relabel(x, ["dog"] + 99 * ["cat"] + 100 * ["dog"])
        >>> result.to_frame().query("suspect_rank == 1").id.tolist()
        ['0']
    """

    labels: np.ndarray
    confidence: np.ndarray
    given_confidence: np.ndarray
    changed: np.ndarray
    metrics: dict[str, Any]
    # Not fields, so that code which builds or unpacks a result sees the five above.
    _answers: ClassVar[Answers | None] = None
    _run: ClassVar["FittedRun | None"] = None
    _summary: ClassVar[tuple[list[str], list[dict[str, str]]]] = ([], [])

    @classmethod
    def of(cls, answers: Answers, metrics: dict[str, Any], run: "FittedRun") -> "Result":
        result = cls(answers.labels, answers.confidence, answers.given_confidence, answers.changed, metrics)
        vars(result).update(_answers=answers, _run=run)
        return result

    def _repr_html_(self) -> str:
        return notebook.as_html(repr(self), self._summary[0], self.metrics.get("warnings", ()), self._summary[1])

    def __repr__(self) -> str:
        warnings = len(self.metrics.get("warnings", ()))
        noted = f", {warnings} warning{'s' * (warnings > 1)}" * bool(warnings)
        return f"Result({len(self.changed):,} rows, {int(np.sum(self.changed)):,} changed{noted})"

    def to_frame(self) -> "pandas.DataFrame":
        """The columns of `labels.csv`, or for a catalogue those of `discoveries.csv`. Masks give a line per row."""
        import pandas

        plain = {name: getattr(self, name) for name in ("confidence", "given_confidence", "changed")}
        return pandas.DataFrame((self._answers and self._answers.table) or plain).infer_objects()

    @property
    def annotators(self) -> "pandas.DataFrame | None":
        """The columns of `annotators.csv`, with the worst annotator first. None unless there were votes."""
        import pandas

        columns = self._answers and self._answers.annotators
        return None if columns is None else pandas.DataFrame(columns)

    @property
    def probabilities(self) -> np.ndarray | None:
        """(N, classes): the belief in every class or tag, for every row. None for other labels, and above 800 MB."""
        return self._answers.probabilities if self._answers else None

    @property
    def classes(self) -> np.ndarray | None:
        """What each column of `probabilities` stands for."""
        return self._answers.classes if self._answers else None

    def predict(self, x: Any, y: Any = None, *, ids: Any = None, pred_probs: Any = None, votes: Any = None) -> "Result":
        """Label new rows with the models behind this result. See `FittedRun.predict`."""
        if self._run is None:
            raise InputError("This Result was not made by relabel or predict, so it has no models.")
        return self._run.predict(x, y, ids=ids, pred_probs=pred_probs, votes=votes)


class FittedRun:
    """A finished run, which labels new rows. Get one from `load_run`.

    Example:
        >>> import numpy as np
        >>> from keras_selfish import load_run, relabel
        >>> x = np.random.default_rng(0).normal(size=(200, 2))
        >>> _ = relabel(x, x[:, 0] > 0, run="runs/signs")
        >>> load_run("runs/signs").metrics["rows"]
        200
    """

    def __init__(self, fitted: Fitted) -> None:
        self._fitted = fitted
        self._resources = Resources(fitted.model)

    def __repr__(self) -> str:
        preparation = self._fitted.preparation
        return f"FittedRun({KINDS[preparation.kind].description}, rows of {preparation.raw_shape})"

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._fitted,)

    @property
    def metrics(self) -> dict[str, Any]:
        """Those of the run's own rows, as in its `metrics.json`."""
        return self._fitted.metrics

    @console.speaking_python()
    def predict(self, x: Any, y: Any = None, *, ids: Any = None, pred_probs: Any = None, votes: Any = None) -> Result:
        """Repair the labels of new rows, and give one to rows that have none.

        Args:
            x: Rows like the run's, unscaled: in any form that `relabel` takes. Or the path of a table, `.npz` file or
                folder, which brings its own labels and ids.
            y: Their labels, if they have any.
            ids: A name for each row.
            pred_probs: Their class probabilities, if the run had some: an array, or with a path as `x`, a path.
            votes: Their votes, likewise. An annotator whom the run does not know counts as an ordinary one.

        Returns:
            A `Result` for these rows. Its `metrics["warnings"]` says if they are unlike the run's.
        """
        fitted = self._fitted
        if isinstance(x, str | os.PathLike):
            if y is not None or ids is not None:
                raise InputError("x is a path, whose file gives the labels and ids, so y and ids must be None.")
            paths = {"pred_probs": pred_probs, "votes": votes}
            if others := [name for name, path in paths.items() if not isinstance(path, str | os.PathLike | None)]:
                raise InputError(f"x is a path, so {others[0]} must be the path of a file too.")
            named = {f"data.{name}": os.fspath(path or "") for name, path in paths.items()}
            settings = predict.settings_for_new_rows(fitted, named)
            read = predict.source_reader(fitted, os.fspath(x), settings)
        else:
            read = predict.array_reader(fitted, x, y, ids, pred_probs, votes)
        # The user's own model gets its weights back each time, so nothing that was built on it can be kept.
        resources = Resources(fitted.model) if fitted.model and fitted.model.live is not None else self._resources
        with restoring(fitted.model), predict.prediction(fitted, read, resources) as (outputs, found, _):
            return result_of(outputs, found, self)


def result_of(outputs: Outputs, found: Findings, run: FittedRun) -> Result:
    answers = outputs.answers()
    result = Result.of(answers, found.metrics, run)
    vars(result).update(_summary=(found.sentences, notebook.first_suspects(answers.table, outputs.data)))
    return result


@contextmanager
def restoring(model: GivenModel | None) -> Iterator[None]:
    """Put the weights of the user's own object back after the block."""
    variables = model.live.variables if model and model.live is not None else []
    before = [variable.numpy() for variable in variables]
    try:
        yield
    finally:
        for variable, value in zip(variables, before, strict=True):
            variable.assign(value)
