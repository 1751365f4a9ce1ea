"""`relabel` for arrays."""

import dataclasses
import tempfile
from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import keras

from keras_selfish import backend
from keras_selfish.errors import InputError
from keras_selfish.loop.closed import Loop
from keras_selfish.loop.publish import publish
from keras_selfish.readers.arrays import from_arrays, in_given_form
from keras_selfish.runs.folder import open_run
from keras_selfish.tasks.base import Result
from keras_selfish.tasks.training import pack, unpack


def relabel(
    x: Any,
    y: Any,
    gold: Any,
    model: keras.Model | None = None,
    *,
    ids: Any = None,
    groups: Any = None,
    config: str | Path | None = None,
    settings: Mapping[str, Any] | None = None,
    super_epochs: int | None = None,
    seed: int | None = None,
    run: str | Path | None = None,
) -> Result:
    """Repair the labels `y` of the rows that are not `gold`.

    Args:
        x: Images or feature vectors, as an array or a `tf.data.Dataset`.
        y: Class labels (None, NaN or "" where there is none), or image-like labels of shape (N, H, W[, C]).
            None if `x` is a `tf.data.Dataset` of (x, y) pairs.
        gold: The rows whose labels are trusted, as a boolean mask or as row numbers.
        model: The primary model, untrained or trained. It sees `x` unscaled, and its weights are put back at the end.
        ids: A name for each row, for the files in `run`.
        groups: The object of each row. Rows of one object never straddle a split.
        config: A recipe's name, such as "paper", or a TOML file.
        settings: Values to lay over the recipe, as in `{"classes.threshold": 0.9}`.
        super_epochs: Run exactly this many, instead of stopping when the loop no longer gains.
        seed: Seeds all that is random.
        run: A folder in which to keep the work and write the report. The same call resumes it.

    Returns:
        A `Result` whose `labels` have the values, shape and dtype of `y`.
    """
    if model is not None and not isinstance(model, keras.Model):
        raise InputError(f"model must be a keras.Model or None; received {type(model).__name__}.")
    backend.begin_run()
    data = from_arrays(x, y, gold, ids, groups, scale=model is None)
    overrides = dict(settings or {})
    if super_epochs is not None:
        overrides |= {"loop.super_epochs": super_epochs, "loop.stop_early": False}
    with ExitStack() as stack:
        folder = Path(run or stack.enter_context(tempfile.TemporaryDirectory(prefix="keras-selfish-")))
        if model is not None and model.built:
            stack.callback(unpack, model.variables, pack(model.variables))
        opened = stack.enter_context(open_run(folder, data=data, config=config, overrides=overrides, seed=seed))
        loop = Loop(opened, model=model)
        history = loop.run_all()
        found = publish(loop, history, report=run is not None)
        result = loop.task.result(loop.kept(history).outcome, found.metrics)
        return dataclasses.replace(result, labels=in_given_form(data, result.labels))
