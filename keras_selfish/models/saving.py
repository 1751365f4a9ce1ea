"""Models in `.keras` files."""

import importlib
import pkgutil
import tempfile
import warnings
from contextlib import suppress
from pathlib import Path

import keras
import numpy as np

from keras_selfish import files, models
from keras_selfish.data.rows import Rows
from keras_selfish.data.scaling import Scaling
from keras_selfish.errors import InputError
from keras_selfish.models import given


def load_model(path: str | Path) -> keras.Model:
    """Open a user's `.keras` file in safe mode, which runs no code from it. It knows the layers of our own models.

    Args:
        path: The file, such as a run's `primary.keras`.

    Example:
        >>> from keras_selfish import load_model
        >>> import keras
        >>> keras.Sequential([keras.Input((4,)), keras.layers.Dense(3)]).save("small.keras")
        >>> load_model("small.keras").output_shape
        (None, 3)
    """
    for module in pkgutil.iter_modules(models.__path__):
        importlib.import_module(f"{models.__name__}.{module.name}")  # registers our layers
    try:
        model = keras.saving.load_model(path, compile=False, safe_mode=True)
    except Exception as error:  # Keras raises many kinds for a file that it cannot read
        cause = str(error).strip().splitlines()[-1][:300] if str(error).strip() else type(error).__name__
        raise InputError(
            f"The model {Path(path).name} cannot be opened in Keras's safe mode: {cause} "
            "A model with Lambda or custom layers can be passed to keras_selfish.relabel(model=...) instead."
        ) from None
    given.note_origin(model, Path(path))
    return model


def open_given(model: given.GivenModel) -> keras.Model:
    if model.live is not None:
        return model.live
    try:
        with tempfile.TemporaryDirectory(prefix="keras-selfish-") as scratch:
            (Path(scratch) / model.name).write_bytes(model.archive)
            return load_model(Path(scratch) / model.name)
    except InputError:
        if not model.from_python:
            raise
        raise InputError(
            "The run began in Python, with a model that Keras's safe mode cannot open from a file. "
            "Pass that model again, as model= of keras_selfish.relabel or keras_selfish.load_run."
        ) from None


def build_on(model: keras.Model, x: Rows) -> keras.Model:
    """A model that cannot take the rows stays unbuilt, and its task says why."""
    if not model.built:
        with suppress(Exception):
            model(x[np.arange(1)], training=False)
    return model


def as_given(model: keras.Model) -> given.GivenModel:
    with tempfile.TemporaryDirectory(prefix="keras-selfish-") as scratch:
        path = Path(scratch) / "model.keras"
        save_model(model, path)
        return given.GivenModel.of(model, path.read_bytes() if path.exists() else b"")


def save_model(model: keras.Model, path: Path, scaling: Scaling | None = None) -> None:
    """`scaling` is noted in the file, so that a later run can give the model the rows that it expects."""
    with warnings.catch_warnings(action="ignore"):  # about a user's layers, whose config we never read back
        try:
            with files.atomic(path) as scratch:
                model.save(scratch)
                if scaling:
                    given.note_scaling(scratch, scaling)
        except (NotImplementedError, TypeError):  # a subclassed model with no config
            with files.atomic(path.with_suffix(".weights.h5")) as scratch:
                model.save_weights(scratch)


def load_weights(model: keras.Model, path: Path) -> None:
    try:
        with warnings.catch_warnings(action="ignore"):
            model.load_weights(path if path.exists() else path.with_suffix(".weights.h5"))
    except Exception as error:  # as in load_model
        raise InputError(
            f"{path} does not hold this run's model ({type(error).__name__}). Delete its folder, and it is made again."
        ) from None
