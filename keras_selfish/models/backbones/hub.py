"""Finding a pretrained network, by its name on Hugging Face or in a folder."""

import hashlib
import json
import os
import re
from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path
from types import ModuleType
from typing import Any

from keras_selfish import files
from keras_selfish.errors import InputError, SelfishError

_INSTALL = 'pip install "keras-selfish[pretrained]"'
_HUB_NAME = re.compile(r"\w[\w.-]*/\w[\w.-]*")
_CONFIG = "config.json"
_SETTINGS = ("tokenizer.json", "preprocessor_config.json", "image_converter.json", "1_Pooling/config.json")
_PACKAGES = ("huggingface_hub", "keras_hub", "safetensors", "tokenizers")
AUTO = {"photos": "facebook/dinov2-small", "texts": "intfloat/e5-small-v2"}


def require_extra() -> None:
    os.environ.setdefault("HF_HUB_DISABLE_TELEMETRY", "1")
    if missing := [name for name in _PACKAGES if find_spec(name) is None]:
        raise SelfishError(f"A backbone needs {missing[0]}, which is not installed. Run: {_INSTALL}")


def import_keras_hub() -> ModuleType:
    require_extra()
    try:
        _restore_moved_names()
        import keras_hub
    except ModuleNotFoundError as error:
        raise SelfishError(f"A backbone needs {error.name}, which is not installed. Run: {_INSTALL}") from error
    except ImportError as error:
        raise SelfishError(
            f"KerasHub cannot be imported beside Keras {version('keras')} ({error}). "
            'KerasHub 0.32 is known to work after: pip install "keras>=3.15,<3.17"'
        ) from error
    return keras_hub


def _restore_moved_names() -> None:
    """KerasHub 0.32 imports two private functions from where Keras kept them until 3.16."""
    from keras.src import backend

    for name in ("get_keras_mask", "set_keras_mask"):
        if not hasattr(backend, name):
            setattr(backend, name, getattr(import_module("keras.src.backend.common.masking"), name))


@dataclass(frozen=True)
class Preset:
    """The files of one pretrained network, as Transformers, timm or KerasHub saves them."""

    name: str  # "owner/model" on Hugging Face, or a folder's absolute path
    local: bool

    @classmethod
    def find(cls, name: str | Path, auto: str) -> "Preset":
        """`name` is "auto", which stands for `auto`, a folder, or a hub name with or without "hf://"."""
        text = auto if name == "auto" else str(name)
        if name != "auto" and Path(text).expanduser().is_dir():
            preset = cls(str(Path(text).expanduser().resolve()), local=True)
        elif _HUB_NAME.fullmatch(text.removeprefix("hf://")):
            preset = cls(text.removeprefix("hf://"), local=False)
        else:
            raise InputError(f'The backbone "{text}" is not "auto", a folder, or a Hugging Face name such as "{auto}".')
        require_extra()
        if not preset.config:
            raise InputError(f"The backbone {preset.name} has no {_CONFIG}, so it is not a saved model.")
        return preset

    @property
    def handle(self) -> str:
        """What KerasHub calls it."""
        return self.name if self.local else f"hf://{self.name}"

    @property
    def config(self) -> dict[str, Any]:
        return self.settings(_CONFIG)

    @property
    def saved_by_keras(self) -> bool:
        return "registered_name" in self.config

    def digest(self) -> str:
        """Of the files that shape its output, so a copy in a folder is the same network and a retrained one is not."""
        weights = "model.weights.h5" if self.saved_by_keras else "model.safetensors"
        found = [self.file(name) for name in (_CONFIG, weights, *_SETTINGS)]
        if self.local and not found[1]:  # its weights are in several files
            found += sorted(path for path in Path(self.name).glob("model*") if path.is_file())
        parts = [files.digest(path) for path in found if path] + [self.name] * (not found[1])
        return hashlib.sha256(" ".join([*parts, self.prefix]).encode()).hexdigest()

    @property
    def prefix(self) -> str:
        """E5 was trained with this before each text. Only its name says so."""
        return "query: " if re.search(r"(^|[-/\\])e5-", self.name) else ""

    def settings(self, file: str) -> dict[str, Any]:
        """A JSON file's content. Empty if the network has no such file."""
        path = self.file(file)
        try:
            return json.loads(path.read_text(encoding="utf-8")) if path else {}
        except ValueError as error:
            raise InputError(f"{path} is not valid JSON: {error}") from error

    def file(self, file: str) -> Path | None:
        if self.local:
            return Path(self.name, file) if Path(self.name, file).is_file() else None
        from huggingface_hub import errors, hf_hub_download, try_to_load_from_cache

        # What was fetched once is used as it is: a run then needs no network, and its features stay the same.
        if known := try_to_load_from_cache(self.name, file):
            return Path(known) if isinstance(known, str) else None
        try:
            return Path(hf_hub_download(self.name, file))
        except errors.RepositoryNotFoundError as error:
            raise InputError(
                f'The backbone "{self.name}" is neither a folder nor a model that Hugging Face lets you read.'
            ) from error
        except Exception as error:  # each version of the client has its own errors for a dead connection
            if isinstance(error, errors.EntryNotFoundError) and not isinstance(error, errors.LocalEntryNotFoundError):
                return None
            if file != _CONFIG and isinstance(error, errors.LocalEntryNotFoundError) and self._has_weights():
                return None  # an optional file, which an earlier download did not find either
            raise SelfishError(
                f"Could not download {file} of {self.name} from Hugging Face. Check the connection, or run "
                f"`hf download {self.name} --local-dir FOLDER` on a machine that has one, "
                "and give FOLDER as the backbone."
            ) from error

    def _has_weights(self) -> bool:
        from huggingface_hub import try_to_load_from_cache

        return isinstance(try_to_load_from_cache(self.name, "model.safetensors"), str)

    def load(self, loader: Callable[..., Any], **options: Any) -> Any:
        """Call one of KerasHub's `from_preset`, and explain its failure."""
        weights = self.file("model.weights.h5" if self.saved_by_keras else "model.safetensors")
        try:
            # KerasHub asks the hub about every file again, unless it is given the folder that holds them.
            return loader(str(weights.parent) if weights and not self.saved_by_keras else self.handle, **options)
        except Exception as error:  # its converters fail in many ways on a network that they do not know
            reason = (str(error).strip().splitlines() or [type(error).__name__])[0]
            raise InputError(f"KerasHub cannot load the backbone {self.name}: {reason}") from error
