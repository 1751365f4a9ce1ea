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
_POOLING = "1_Pooling/config.json"
_SETTINGS = ("tokenizer.json", "preprocessor_config.json", "image_converter.json", _POOLING)
_PACKAGES = ("huggingface_hub", "keras_hub", "safetensors", "tokenizers")
AUTO = {"photos": "facebook/dinov2-small", "texts": "intfloat/e5-small-v2"}
POOLINGS = ("cls", "mean", "max", "lasttoken", "weightedmean")  # as sentence-transformers names them
E5_PREFIX = "query: "
_E5_NAME = re.compile(r"^[\w.-]+/(.*-)?e5-[^/]*$")
_DEFAULT_TEXT_WEIGHTS = "45bfa60070649aae2244fbc9d508537779b93b6f353c17b0f95ceccb1c5116c1"  # SHA-256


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

    def digest(self, prefix: str = "", pooling: str = "") -> str:
        """Of all that shapes its output, so a copy in a folder is the same network and a retrained one is not."""
        weights = "model.weights.h5" if self.saved_by_keras else "model.safetensors"
        found = [self.file(name) for name in (_CONFIG, weights, *_SETTINGS)]
        if self.local and not found[1]:  # its weights are in several files
            found += sorted(path for path in Path(self.name).glob("model*") if path.is_file())
        parts = [files.digest(path) for path in found if path] + [self.name] * (not found[1])
        parts += [prefix, pooling] if pooling not in ("", self.flagged_pooling) else [prefix]
        return hashlib.sha256(" ".join(parts).encode()).hexdigest()

    @property
    def prefix(self) -> str:
        """What the network was trained to find before each text. The name of a folder says nothing about that."""
        weights = self.file("model.safetensors")
        if weights and files.digest(weights) == _DEFAULT_TEXT_WEIGHTS:
            return E5_PREFIX
        stated = self.settings("config_sentence_transformers.json", needed=True)
        prompts = {name.casefold(): prompt for name, prompt in (stated.get("prompts") or {}).items() if prompt}
        for name in (str(stated.get("default_prompt_name")).casefold(), "classification"):
            if name in prompts:
                return str(prompts[name])
        # E5 says so only in its card, or by the name under which it was published.
        card = self.file("README.md") if self.local else None
        told = card and re.search('start with "query: "', card.read_text(encoding="utf-8", errors="replace"))
        names = (str(self.config.get("_name_or_path")), "" if self.local else self.name)
        is_e5 = told or prompts.get("query") == E5_PREFIX or any(map(_E5_NAME.search, names))
        return E5_PREFIX if is_e5 else ""

    @property
    def pooling(self) -> str:
        """How its tokens become one vector: one of `POOLINGS`."""
        stated = self.settings(_POOLING, needed=True)
        modes = stated.get("pooling_mode") or [
            key[13:] for key, on in stated.items() if key[:13] == "pooling_mode_" and on
        ]
        modes = {re.sub("(_sqrt_len)?_tokens?$", "", mode) for mode in ([modes] if isinstance(modes, str) else modes)}
        if unknown := modes.difference(POOLINGS):
            raise InputError(f"The backbone {self.name} pools its tokens by {min(unknown)!r}, which is not supported.")
        return next((mode for mode in POOLINGS if mode in modes), "mean")

    @property
    def flagged_pooling(self) -> str:
        """The pooling that runs of format 2 used."""
        return "cls" if self.settings(_POOLING).get("pooling_mode_cls_token") else "mean"

    def settings(self, file: str, needed: bool = False) -> dict[str, Any]:
        """A JSON file's content. Empty if the network has no such file."""
        path = self.file(file, needed)
        try:
            return json.loads(path.read_text(encoding="utf-8")) if path else {}
        except ValueError as error:
            raise InputError(f"{path} is not valid JSON: {error}") from error

    def file(self, file: str, needed: bool = False) -> Path | None:
        """None if the network has no such file. If that cannot be found out, a `needed` one is an error."""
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
            optional = file != _CONFIG and not needed
            if optional and isinstance(error, errors.LocalEntryNotFoundError) and self._has_weights():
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
