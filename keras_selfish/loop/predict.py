"""A finished run, opened to label new rows."""

import dataclasses
import tempfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from keras_selfish import console
from keras_selfish.data import novelty
from keras_selfish.data.dataset import Dataset
from keras_selfish.errors import InputError
from keras_selfish.loop.closed import Loop
from keras_selfish.loop.fitted import FILE, Fitted
from keras_selfish.loop.publish import conclude
from keras_selfish.models.given import GivenModel
from keras_selfish.readers.arrays import from_arrays
from keras_selfish.readers.features import comparable, with_features
from keras_selfish.readers.load import load
from keras_selfish.readers.preparation import Preparation
from keras_selfish.readers.votes.sources import read_votes
from keras_selfish.runs import config as configs
from keras_selfish.runs.folder import open_run
from keras_selfish.runs.ledger import Ledger
from keras_selfish.settings import DataSettings
from keras_selfish.tasks.items import own_estimator
from keras_selfish.tasks.outputs import Evolve, Findings, Outputs
from keras_selfish.tasks.recipe import Resources

Reader = Callable[[Path], Dataset]  # may keep what it decodes in that folder


def open_fitted(folder: Path, model: GivenModel | None = None, estimator: Any = None) -> Fitted:
    """From its one file, which needs no lock. Where that is missing or damaged, from the run's steps."""
    stored = Ledger.of_run(folder).find(FILE) or folder / FILE
    try:
        fitted = Fitted.open(stored)
    except (InputError, OSError, KeyError):
        with open_run(folder, create=False) as run, Resources(model or run.model) as resources:
            loop = Loop.latest_finished(run, resources)
            fitted = conclude(loop, loop.finished()).fitted
    if (model and not fitted.model) or (
        estimator is not None and own_estimator.NAME not in fitted.preparation.decoding
    ):
        raise InputError(f"The run in {folder} did not begin with a model of yours, so it takes none now.")
    if estimator is not None:
        with open_run(folder, create=False) as run:
            data = Loop.latest_finished(run).unreviewed
            return dataclasses.replace(
                fitted, estimator=own_estimator.OwnEstimator.fit(estimator, data, run.config.seed)
            )
    return dataclasses.replace(fitted, model=model) if model else fitted


def settings_for_new_rows(fitted: Fitted, overrides: Mapping[str, Any] | None = None) -> DataSettings:
    """The run's way of reading tables and images, without its choice of rows."""
    if other := [key for key in overrides or {} if not key.startswith("data.")]:
        raise InputError(f"{other[0]} is the run's own; new rows take only the keys of [data].")
    choice = {"data.gold_rows": 0, "data.gold_table": "", "data.max_rows": 0, "data.array": "", "data.pred_probs": ""}
    choice["data.votes"] = ""
    return configs.update(fitted.config, {**choice, **(overrides or {})}).data


def array_reader(fitted: Fitted, x: Any, y: Any, ids: Any, pred_probs: Any = None, votes: Any = None) -> Reader:
    settings = fitted.config.data
    ballots = None if votes is None else read_votes(votes, settings)

    def read(like: Preparation, _: Path) -> Dataset:
        data = from_arrays(x, y, None, ids, like=like, probabilities=pred_probs, votes=ballots)
        return with_features(data, settings, like=like)

    return _with_estimator(fitted, read, x)


def source_reader(fitted: Fitted, source: str, settings: DataSettings) -> Reader:
    return _with_estimator(fitted, lambda like, folder: load(source, settings, folder, like=like))


def _with_estimator(fitted: Fitted, read: Callable[[Preparation, Path], Dataset], x: Any = None) -> Reader:
    like, estimator = fitted.preparation, fitted.estimator
    if estimator:
        return lambda folder: estimator.with_predictions(
            read(dataclasses.replace(like, has_pred_probs=False), folder), x
        )
    if name := like.decoding.get(own_estimator.NAME):
        raise InputError(f"The run learnt with your {name}. Pass it again, as model= of keras_selfish.load_run.")
    return lambda folder: read(like, folder)


@contextmanager
def prediction(fitted: Fitted, read: Reader, resources: Resources) -> Iterator[tuple[Outputs, Findings, Evolve]]:
    with tempfile.TemporaryDirectory(prefix="keras-selfish-") as scratch:
        with console.collect_warnings() as warnings:
            data = read(Path(scratch))
            novelty.warn_if_unlike(comparable(data), data.ids, fitted.usual_rows)
            outputs, evolve = fitted.apply(data, Path(scratch), resources)
            found = outputs.describe()
        yield outputs, dataclasses.replace(found, metrics=found.metrics | {"warnings": warnings}), evolve
