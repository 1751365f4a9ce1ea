"""`relabel` and `load_run`."""

import sys
import tempfile
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

from keras_selfish import backend, console
from keras_selfish.data.rows import Rows
from keras_selfish.errors import InputError
from keras_selfish.loop.closed import Loop
from keras_selfish.loop.predict import open_fitted
from keras_selfish.loop.publish import conclude, publish
from keras_selfish.models.given import GivenModel, expectation_of
from keras_selfish.readers.arrays import from_arrays
from keras_selfish.readers.features import with_features
from keras_selfish.readers.votes.sources import read_votes
from keras_selfish.results import FittedRun, Result, restoring, result_of
from keras_selfish.runs.config import data_settings
from keras_selfish.runs.folder import open_run, scales_arrays, stored_task
from keras_selfish.tasks.items.own_estimator import OwnEstimator, is_estimator
from keras_selfish.tasks.recipe import Resources


@console.speaking_python()
def relabel(
    x: Any,
    y: Any = None,
    gold: Any = None,
    model: Any = None,
    *,
    gold_label: Any = None,
    ids: Any = None,
    groups: Any = None,
    pred_probs: Any = None,
    backbone: str | Path | None = None,
    config: str | Path | None = None,
    settings: Mapping[str, Any] | None = None,
    super_epochs: int | None = None,
    seed: int | None = None,
    run: str | Path | None = None,
    restart: bool = False,
    task: str | None = None,
    caution: str | None = None,
    votes: Any = None,
) -> Result:
    """Repair the labels `y` of the rows that are not `gold`.

    Args:
        x: Images or feature vectors, as an array or a `tf.data.Dataset`; a DataFrame; a sparse matrix; or a list of
            texts. None if there is only `pred_probs`.
        y: Classes, numbers or lists of tags (None, NaN or "" where there is none), or image-like labels of shape
            (N, H, W[, C]). None if `x` is a `tf.data.Dataset` of (x, y) pairs.
        gold: The rows whose labels are trusted, as a boolean mask, as row numbers, or as a part of a pandas index.
            Classes, numbers and tags need none.
        model: A Keras model, untrained or trained, to be the primary. It sees `x` unscaled, unless it is a run's
            `primary.keras`, and its weights are put back at the end. Or a scikit-learn estimator, whose out-of-fold
            predictions join those of the run's own models.
        gold_label: The label that a person gave to each checked row, and None, NaN or "" elsewhere. Those rows are
            gold, and `y` keeps their labels from before the check, from which the run learns how labels go wrong.
        ids: A name for each row, for the files in `run`. A pandas index is the default.
        groups: The object of each row. Rows of one object never straddle a split.
        pred_probs: (N, classes) probabilities from a model of yours that did not train on these rows' labels, with
            the classes in sorted order, or named by a DataFrame's columns.
        backbone: A pretrained network that embeds photographs or text: "auto", a name on Hugging Face, or a folder.
        config: A recipe's name, such as "paper", or a TOML file.
        settings: Values to lay over the recipe, as in `{"classes.threshold": 0.9}`.
        super_epochs: Run exactly this many, instead of stopping when the loop no longer gains.
        seed: Seeds all that is random.
        run: A folder in which to keep the work and write the report. The same call resumes it, and a call with
            more rows or more gold continues it.
        restart: Discard what `run` has computed, and start it again. Verdicts are kept.
        task: "classes", "multilabel" or "regression". By default it is told from `y`, and the run says what it chose.
        caution: "high" changes only labels that look like slips, and "low" takes overlap between classes for noise
            too. By default the run chooses, and says why.
        votes: Several annotators' labels: a table or file with the columns `id`, `annotator` and `label`, or a table
            or array with a column for each annotator. `y` may then be None, and so may `x`.

    Returns:
        A `Result` whose `labels` have the values, shape and dtype of `y`.

    Example:
        >>> import numpy as np
        >>> from keras_selfish import relabel
        >>> truth = np.arange(300) % 3
        >>> x = 8 * np.eye(3)[truth] + np.random.default_rng(0).normal(size=(300, 3))
        >>> y = np.where(np.arange(300) % 10 == 0, (truth + 1) % 3, truth)
        >>> bool(np.mean(relabel(x, y).labels == truth) > 0.98)
        True
    """
    model, estimator = _told_apart(model)
    named = {"data.backbone": backbone, "data.task": task, "classes.caution": caution}
    overrides = dict(settings or {}) | {key: value for key, value in named.items() if value}
    if super_epochs is not None:
        overrides |= {"loop.super_epochs": super_epochs, "loop.stop_early": False}
    with ExitStack() as stack:
        folder = Path(run or stack.enter_context(tempfile.TemporaryDirectory(prefix="keras-selfish-")))
        scale = scales_arrays(folder) if model is None else expectation_of(model).scaled
        reading = data_settings(config, overrides)
        task = stored_task(folder) if reading.task == "auto" and not restart else reading.task
        votes = (reading.votes or None) if votes is None else votes
        ballots = None if votes is None else read_votes(votes, reading)
        data = from_arrays(x, y, gold, ids, groups, scale, None, pred_probs, gold_label, task, ballots)
        if model is not None:  # it has to be built on the rows that it will read
            data = with_features(data, reading, scale)
        own, fitted = _as_given(model, data.x), None
        if estimator is not None:
            data = with_features(data, reading, scale)
            fitted = OwnEstimator.fit(estimator, data, seed or 0, x)
            data = fitted.with_out_of_fold(data, seed or 0, x)
        stack.enter_context(restoring(own))
        opened = stack.enter_context(
            open_run(folder, data=data, config=config, overrides=overrides, seed=seed, model=own, restart=restart)
        )
        loop = Loop(opened, stack.enter_context(Resources(opened.model)))
        conclusion = (publish if run else conclude)(loop, loop.run_all())
        return result_of(
            conclusion.outputs, conclusion.findings, FittedRun(replace(conclusion.fitted, estimator=fitted))
        )


@console.speaking_python()
def load_run(run: str | Path, model: Any = None) -> FittedRun:
    """Open a finished run, to label new rows with it. Its data and gold are not needed.

    Args:
        run: The run's folder.
        model: The model that the run began with. It has to be given only if Keras cannot open it in safe mode, or if
            it is a scikit-learn estimator, which is then fitted to the run's rows again.

    Returns:
        A `FittedRun`, whose `predict(x, y=None)` gives a `Result`.

    Example:
        >>> import numpy as np
        >>> from keras_selfish import load_run, relabel
        >>> x = np.random.default_rng(0).normal(size=(200, 2))
        >>> _ = relabel(x, np.where(x[:, 0] > 0, "right", "left"), run="runs/sides")
        >>> load_run("runs/sides").predict(np.array([[-1.5, 0.0]])).labels.tolist()
        ['left']
    """
    model, estimator = _told_apart(model)
    return FittedRun(open_fitted(Path(run).expanduser(), _as_given(model), estimator))


def _as_given(model: Any, x: Rows | None = None) -> GivenModel | None:
    if model is None:
        return None
    backend.require_settings()
    from keras_selfish.models.saving import as_given, build_on

    return as_given(model if x is None else build_on(model, x))


def _told_apart(model: object) -> tuple[Any, Any]:
    """A Keras model and a scikit-learn estimator, of which at least one is None."""
    if model is None or ("keras" in sys.modules and isinstance(model, sys.modules["keras"].Model)):
        return model, None
    if not is_estimator(model):
        raise InputError(
            f"model must be a keras.Model, a scikit-learn estimator or None; received {type(model).__name__}."
        )
    return None, model
