"""Photographs to feature vectors."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import keras
import numpy as np
import tensorflow as tf
from PIL import Image

from keras_selfish.errors import InputError
from keras_selfish.models.backbones.hub import AUTO, Preset, import_keras_hub

_SIDE = 224
_IMAGENET = (0.485, 0.456, 0.406), (0.229, 0.224, 0.225)
_BATCH = 8  # small enough to stay in a processor's cache
Photo = Image.Image | np.ndarray


class PhotoBackbone:
    """Embeds photographs of any size. Each is resized whole, with no crop, to the square that the network reads.

    Args:
        name: "auto", a name on Hugging Face, or a folder.
    """

    def __init__(self, name: str | Path = "auto") -> None:
        preset = Preset.find(name, AUTO["photos"])
        self.name = preset.name
        self._network = preset.load(import_keras_hub().models.Backbone.from_preset, **_options(preset))
        inputs = keras.tree.flatten(self._network.input)
        if len(inputs) != 1 or len(inputs[0].shape) != 4:
            raise InputError(f'The backbone {self.name} does not read photographs. Try "auto".')
        self.side = inputs[0].shape[1] or _SIDE
        self._scale, self._offset = _scaling(preset)
        self._run = tf.function(self._features, input_signature=[tf.TensorSpec((None, self.side, self.side, 3))])
        self.width = int(self._network.output.shape[-1])

    def embed(self, photos: Sequence[Photo] | np.ndarray) -> np.ndarray:
        """(N, width) features. An array is (H, W) or (H, W, 1 to 4), of whole numbers or of floats from 0 to 1."""
        features = np.empty((len(photos), self.width), np.float32)
        for start in range(0, len(photos), _BATCH):
            pixels = np.stack([self.pixels(photo) for photo in photos[start : start + _BATCH]])
            features[start : start + _BATCH] = self._run(pixels)
        return features

    def pixels(self, photo: Photo) -> np.ndarray:
        """What the network reads."""
        square = _as_rgb(photo).resize((self.side, self.side), Image.Resampling.BICUBIC)
        return (np.asarray(square) * self._scale + self._offset).astype(np.float32)

    def _features(self, pixels: Any) -> Any:
        outputs = self._network(keras.tree.pack_sequence_as(self._network.input, [pixels]), training=False)
        if len(outputs.shape) == 4:
            return tf.reduce_mean(outputs, axis=(1, 2))
        # Swin has no class token.
        return tf.reduce_mean(outputs, axis=1) if "Swin" in type(self._network).__name__ else outputs[:, 0]


def _options(preset: Preset) -> dict[str, Any]:
    """DINO's files ask for 518 px, which costs seven times as much, and omit the last normalisation."""
    is_dino = "dino" in str(preset.config.get("model_type", preset.config.get("class_name"))).lower()
    return {"image_shape": (_SIDE, _SIDE, 3), "apply_layernorm": True} if is_dino else {}


def _scaling(preset: Preset) -> tuple[np.ndarray, np.ndarray]:
    """The scale and offset that take bytes to what the network was trained on."""
    if preset.saved_by_keras and (converter := preset.settings("image_converter.json").get("config")):
        return np.array(converter.get("scale") or 1.0), np.array(converter.get("offset") or 0.0)
    stated = preset.config.get("pretrained_cfg") or preset.settings("preprocessor_config.json")
    mean = np.array(stated.get("mean", stated.get("image_mean", _IMAGENET[0])))
    spread = np.array(stated.get("std", stated.get("image_std", _IMAGENET[1])))
    return 1 / (255 * spread), -mean / spread


def _as_rgb(photo: Photo) -> Image.Image:
    if isinstance(photo, Image.Image) and not photo.mode.startswith(("I", "F")):
        if not photo.has_transparency_data:
            return photo.convert("RGB")
        return Image.alpha_composite(Image.new("RGBA", photo.size, "white"), photo.convert("RGBA")).convert("RGB")
    values = np.asarray(photo)
    values = values[..., 0] if values.ndim == 3 and values.shape[2] == 1 else values
    if not values.size or not (values.ndim == 2 or (values.ndim == 3 and values.shape[2] <= 4)):
        raise InputError(f"A backbone reads photographs of 1 to 4 channels. Received an array of shape {values.shape}.")
    white = 1 if values.dtype.kind in "fb" else 65535 if values.dtype == np.uint16 else 255
    values = np.nan_to_num(values.astype(np.float32) / white, nan=0, posinf=np.inf, neginf=-np.inf)
    if values.min() < -1e-3 or values.max() > 1 + 1e-3:
        raise InputError(
            f"A backbone reads such pixels from 0 to {white}. Received values from {white * values.min():g} to "
            f"{white * values.max():g}. Give photographs as uint8, or as floats from 0 to 1."
        )
    return _as_rgb(Image.fromarray(np.round(255 * values.clip(0, 1)).astype(np.uint8)))
