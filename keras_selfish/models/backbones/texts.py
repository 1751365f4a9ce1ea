"""Texts to feature vectors."""

import json
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import tensorflow as tf

from keras_selfish.errors import InputError
from keras_selfish.models.backbones.hub import AUTO, Preset, import_keras_hub

_MOST_TOKENS = 256
_MOST_CHARACTERS = 20 * _MOST_TOKENS
_BATCH_TOKENS = 1024
Tokenise = Callable[[list[str]], list[list[int]]]


class TextBackbone:
    """Embeds texts, each from its first 256 tokens.

    Args:
        name: "auto", a name on Hugging Face, or a folder.
        prefix, pooling: By default the network's own.
    """

    def __init__(self, name: str | Path = "auto", prefix: str | None = None, pooling: str | None = None) -> None:
        preset = Preset.find(name, AUTO["texts"])
        self.name = preset.name
        self._network = preset.load(import_keras_hub().models.Backbone.from_preset)
        inputs = self._network.input
        if not isinstance(inputs, dict) or not {"token_ids"} <= set(inputs) <= {
            "token_ids",
            "padding_mask",
            "segment_ids",
        }:
            raise InputError(f'The backbone {self.name} does not read plain text. Try "auto".')
        limit = min(_MOST_TOKENS, getattr(self._network, "max_sequence_length", _MOST_TOKENS))
        self._tokenise = (_keras_tokeniser if preset.saved_by_keras else _hub_tokeniser)(preset, limit)
        self._pooling = pooling or preset.pooling
        self._prefix = preset.prefix if prefix is None else prefix
        self._run = tf.function(self._features, input_signature=[tf.TensorSpec((None, None), tf.int32)] * 2)
        self.width = int(self._network.hidden_dim)

    def embed(self, texts: Sequence[str] | np.ndarray) -> np.ndarray:
        """(N, width) features of unit length. Give many texts at once: those of like length share a batch."""
        tokens = self._tokenise([self._prefix + str(text)[:_MOST_CHARACTERS] for text in texts])
        lengths = np.array([max(1, len(row)) for row in tokens], int)
        waiting, features = np.argsort(-lengths, kind="stable"), np.empty((len(tokens), self.width), np.float32)
        while len(waiting):
            longest = lengths[waiting[0]]
            rows, waiting = np.split(waiting, [max(1, _BATCH_TOKENS // longest)])
            padded = np.array([tokens[row] + [0] * (longest - len(tokens[row])) for row in rows], np.int32)
            features[rows] = self._run(padded, (np.arange(longest) < lengths[rows, None]).astype(np.int32))
        return features

    def _features(self, tokens: Any, mask: Any) -> Any:
        known = {"token_ids": tokens, "padding_mask": mask, "segment_ids": tf.zeros_like(tokens)}
        outputs = self._network({key: known[key] for key in self._network.input}, training=False)
        outputs = outputs["sequence_output"] if isinstance(outputs, dict) else outputs
        return tf.math.l2_normalize(pooled(outputs, mask, self._pooling), axis=1)


def pooled(outputs: Any, mask: Any, pooling: str) -> Any:
    """(N, T, D) to (N, D), up to a factor. Padding is at the end."""
    weights = tf.cast(mask, outputs.dtype)
    if pooling == "cls":
        return outputs[:, 0]
    if pooling == "max":
        return tf.reduce_max(tf.where(mask[..., None] > 0, outputs, outputs.dtype.min), axis=1)
    if pooling == "lasttoken":
        return tf.gather(outputs, tf.reduce_sum(mask, axis=1) - 1, batch_dims=1)
    return tf.einsum("ntd,nt->nd", outputs, weights * tf.cumsum(weights, 1) if pooling == "weightedmean" else weights)


def _hub_tokeniser(preset: Preset, limit: int) -> Tokenise:
    """The network's own tokenizer file, which holds its casing, accents and special tokens."""
    from tokenizers import Tokenizer

    stored = preset.settings("tokenizer.json")
    if not stored:
        raise InputError(f"The backbone {preset.name} has no tokenizer.json, which is needed to read text.")
    # The file's format is the same in every version of the library, and its methods are not.
    truncation = {"direction": "Right", "max_length": limit, "strategy": "LongestFirst", "stride": 0}
    try:
        tokenizer: Any = Tokenizer.from_str(json.dumps(stored | {"padding": None, "truncation": truncation}))
    except Exception as error:  # the library raises nothing more exact
        raise InputError(f"The tokenizer.json of {preset.name} cannot be read: {error}") from error
    tokenizer = tokenizer.compile() if hasattr(tokenizer, "compile") else tokenizer
    return lambda texts: [list(encoding.ids) for encoding in tokenizer.encode_batch(texts)]


def _keras_tokeniser(preset: Preset, limit: int) -> Tokenise:
    tokenizer = preset.load(import_keras_hub().tokenizers.Tokenizer.from_preset)
    start, end = tokenizer.start_token_id, tokenizer.end_token_id
    return lambda texts: [[start, *map(int, row[: limit - 2]), end] for row in tokenizer(texts)] if texts else []
