"""Models in `.keras` files."""

import importlib
import pkgutil
import warnings
from pathlib import Path

import keras

from keras_selfish import files, models
from keras_selfish.errors import InputError


def load_model(path: str | Path) -> keras.Model:
    """Open a user's `.keras` file in safe mode, which runs no code from it."""
    for module in pkgutil.iter_modules(models.__path__):
        importlib.import_module(f"{models.__name__}.{module.name}")  # registers our layers
    try:
        return keras.saving.load_model(path, compile=False, safe_mode=True)
    except Exception as error:  # Keras raises many kinds for a file that it cannot read
        cause = str(error).strip().splitlines()[-1][:300] if str(error).strip() else type(error).__name__
        raise InputError(
            f"The model {Path(path).name} cannot be opened in Keras's safe mode: {cause} "
            "A model with Lambda or custom layers can be passed to keras_selfish.relabel(model=...) instead."
        ) from None


def save_model(model: keras.Model, path: Path) -> None:
    with warnings.catch_warnings(action="ignore"):  # about a user's layers, whose config we never read back
        try:
            with files.atomic(path) as scratch:
                model.save(scratch)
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
