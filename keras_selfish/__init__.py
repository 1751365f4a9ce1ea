"""Repair wrong labels with Selfish Evolution.

The names in `__all__` are the whole public API. They load on first use, since TensorFlow is slow to import.
"""

import importlib
from typing import TYPE_CHECKING, Any

from keras_selfish import backend
from keras_selfish.errors import DivergedError, InputError, SelfishError

if TYPE_CHECKING:
    from keras_selfish.api import relabel
    from keras_selfish.evolve.evolver import Evolver
    from keras_selfish.evolve.support import Support
    from keras_selfish.tasks.base import Result
    from keras_selfish.tasks.networks import load_model

__version__ = "0.1.0"
__all__ = ["DivergedError", "Evolver", "InputError", "Result", "SelfishError", "Support", "load_model", "relabel"]

_MODULES = {
    "Evolver": "evolve.evolver",
    "Result": "tasks.base",
    "Support": "evolve.support",
    "load_model": "models.saving",
    "relabel": "api",
}

backend.prefer_onednn()


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    backend.load()
    return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)
