"""Repair wrong labels with Selfish Evolution.

The names in `__all__` are the whole public API. They load on first use, and TensorFlow only where a network needs it.
"""

import importlib
from typing import TYPE_CHECKING, Any

from keras_selfish import backend
from keras_selfish.errors import DivergedError, InputError, SelfishError

if TYPE_CHECKING:
    from keras_selfish.api import load_run, relabel
    from keras_selfish.estimator import SelfishClassifier
    from keras_selfish.evolve.evolver import Evolver
    from keras_selfish.evolve.support import Support
    from keras_selfish.models.saving import load_model
    from keras_selfish.results import FittedRun, Result

__version__ = "0.1.0"
__all__ = [
    "DivergedError",
    "Evolver",
    "FittedRun",
    "InputError",
    "Result",
    "SelfishClassifier",
    "SelfishError",
    "Support",
    "load_model",
    "load_run",
    "relabel",
]

_MODULES = {
    "Evolver": "evolve.evolver",
    "FittedRun": "results",
    "Result": "results",
    "SelfishClassifier": "estimator",
    "Support": "evolve.support",
    "load_model": "models.saving",
    "load_run": "api",
    "relabel": "api",
}
_NEED_KERAS = ("Evolver", "Support", "load_model")

backend.prefer_onednn()


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    if name in _NEED_KERAS:
        backend.load()
    return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)
