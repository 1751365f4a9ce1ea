"""The user's own primary model, as a run keeps it. Nothing here starts TensorFlow."""

import hashlib
import json
import zipfile
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from keras_selfish.data.scaling import Scaling

_NOTE = "keras-selfish.json"
_ORIGIN = "_keras_selfish_origin"
_OUR_NAMES = ("lenet", "small_cnn", "perceptron", "finder", "transinet")
_LIVE = "python:"
UNKNOWN = "unknown"  # the digest of a model that a run of format 1 did not record


@dataclass(frozen=True)
class Expectation:
    """Which rows a model takes. A user's model takes arrays as they are, and a run's primary takes them scaled."""

    scaled: bool = False
    scaling: Scaling | None = None  # that of its run, where it is known


@dataclass(frozen=True)
class GivenModel:
    digest: str
    archive: bytes  # a `.keras` file; empty if Keras cannot save the model
    expects: Expectation = Expectation()
    path: Path | None = None  # the user's file
    live: Any = None  # the user's object

    @classmethod
    def read(cls, path: Path) -> "GivenModel":
        archive = path.read_bytes()
        return cls(hashlib.sha256(archive).hexdigest(), archive, expectation_in(path), path)

    @classmethod
    def of(cls, model: Any, archive: bytes) -> "GivenModel":
        layout = [[type(layer).__name__ for layer in model.layers], [tuple(weight.shape) for weight in model.weights]]
        values = b"".join(np.ascontiguousarray(weight.numpy()).tobytes() for weight in model.weights)
        parts = [hashlib.sha256(part).hexdigest()[:32] for part in (repr(layout).encode(), values)]
        untrained = any(len(weight.shape) == 1 for weight in model.trainable_variables) and not has_learnt(model)
        digest = _LIVE + "/".join([parts[0], "untrained" if untrained else "trained", parts[1]])
        return cls(digest, archive, expectation_of(model), live=model)

    @property
    def name(self) -> str:
        return self.path.name if self.path else "given-model.keras"

    @property
    def from_python(self) -> bool:
        return self.digest.startswith(_LIVE) or self.digest == UNKNOWN

    def is_another_draw_of(self, digest: str) -> bool:
        """Whether both are one architecture, untrained. A script that is run again makes such a model."""
        return "/untrained/" in digest and digest.rpartition("/")[0] == self.digest.rpartition("/")[0]

    def detached(self) -> "GivenModel":
        return replace(self, live=None)


def has_learnt(model: Any) -> bool:
    """Biases and scales start as constants, so varied ones have been trained."""
    return any(len(w.shape) == 1 and len(np.unique(w.numpy())) > 2 for w in model.trainable_variables)


def note_scaling(path: Path, scaling: Scaling) -> None:
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr(zipfile.ZipInfo(_NOTE), json.dumps({"scaling": scaling.to_json()}))


def note_origin(model: Any, path: Path) -> None:
    setattr(model, _ORIGIN, expectation_in(path))


def expectation_of(model: Any) -> Expectation:
    return getattr(model, _ORIGIN, None) or Expectation(model.name in _OUR_NAMES and not model.compiled)


def expectation_in(path: Path) -> Expectation:
    try:
        with zipfile.ZipFile(path) as archive:
            if _NOTE in archive.namelist():
                scaling = Scaling.from_json(json.loads(archive.read(_NOTE))["scaling"])
                return Expectation(True, scaling) if scaling.changes_values or is_ours(path) else Expectation()
    except (OSError, ValueError, KeyError, zipfile.BadZipFile):
        return Expectation()  # Keras says what is wrong with it
    return Expectation(is_ours(path))


def is_ours(path: Path) -> bool:
    """By its name, as a primary of format 1 has no note. We never compile a model, and most users do."""
    try:
        with zipfile.ZipFile(path) as archive:
            described = json.loads(archive.read("config.json"))
        return described["config"]["name"] in _OUR_NAMES and not described.get("compile_config")
    except (OSError, ValueError, KeyError, TypeError, zipfile.BadZipFile):
        return False
