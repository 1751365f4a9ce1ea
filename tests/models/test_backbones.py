import os
import shutil
import socket
import subprocess
import sys

import numpy as np
import pytest
import tensorflow as tf
from PIL import Image
from pretrained import load

from keras_selfish.errors import InputError, SelfishError
from keras_selfish.models.backbones.hub import POOLINGS, Preset
from keras_selfish.models.backbones.photos import PhotoBackbone
from keras_selfish.models.backbones.texts import TextBackbone, pooled

ROWS, COLUMNS = np.mgrid[:96, :96]
DISC = (COLUMNS - 40) ** 2 + (ROWS - 50) ** 2 < 900
PICTURE = np.stack([COLUMNS * ROWS % 256, (2 * COLUMNS + ROWS) % 256, 255 * DISC], axis=-1).astype(np.uint8)
TEXT = "The Café in São Paulo opened at 9:30, and 東京 FOLLOWED!"
OFFLINE = """
import time
time.sleep = lambda seconds: None  # between the client's attempts
from keras_selfish.errors import SelfishError
from keras_selfish.models.backbones.hub import Preset
try:
    Preset("owner/model", local=False).config
except SelfishError as error:
    print(error)
"""


@pytest.fixture(scope="module")
def dino():
    return load(PhotoBackbone, "auto")


def test_photographs_embed_as_in_transformers(dino):
    """The figures are the class token of its `AutoModel`, after its own image processor at 224 px with no crop."""
    expected = [-1.7576, 0.1582, -2.4166, -1.634, 0.772, -1.4123]
    np.testing.assert_allclose(dino.embed([PICTURE])[0, :6], expected, atol=0.08)


def test_a_photograph_reads_alike_in_every_form(dino):
    opaque = np.dstack([PICTURE, np.full((96, 96), 255, np.uint8)])
    for form in (PICTURE / 255, PICTURE.astype(np.uint16) * 257, Image.fromarray(PICTURE), opaque):
        np.testing.assert_array_equal(dino.pixels(form), dino.pixels(PICTURE))
    with pytest.raises(InputError, match="floats from 0 to 1"):
        dino.pixels(PICTURE.astype(float))


def test_texts_embed_as_in_sentence_transformers_from_a_folder(tmp_path):
    preset = load(lambda name: Preset.find(name, "intfloat/e5-small-v2"), "auto")
    folder = tmp_path / "encoder"
    folder.mkdir()
    for name in ("config.json", "tokenizer.json", "model.safetensors"):
        shutil.copy(load(lambda file: preset.file(file), name), folder)
    features = TextBackbone(folder).embed(["", TEXT, TEXT * 100])
    np.testing.assert_allclose(features[1, :6], [-0.0103, 0.0518, -0.0112, 0.0403, -0.0456, 0.1126], atol=5e-4)
    np.testing.assert_allclose(np.linalg.norm(features, axis=1), 1, atol=1e-5)


def test_each_pooling_passes_over_the_padding():
    outputs, mask = np.array([[[1.0], [5.0], [2.0], [9.0]]], np.float32), np.array([[1, 1, 1, 0]], np.int32)
    expected = {"cls": 1, "mean": 8, "max": 5, "lasttoken": 2, "weightedmean": 17}
    assert {name: float(pooled(tf.constant(outputs), tf.constant(mask), name)[0, 0]) for name in POOLINGS} == expected


def test_errors_say_what_to_do(tmp_path, monkeypatch):
    with pytest.raises(InputError, match='not "auto", a folder, or a Hugging Face name'):
        TextBackbone("no such thing")
    monkeypatch.setitem(sys.modules, "huggingface_hub", None)
    with pytest.raises(SelfishError, match=r"keras-selfish\[pretrained\]"):
        PhotoBackbone(tmp_path)


def test_without_a_network_the_error_says_how_to_bring_a_folder(tmp_path):
    pytest.importorskip("huggingface_hub")
    with socket.socket() as deaf:  # bound and not listening, so it refuses
        deaf.bind(("127.0.0.1", 0))
        own = {"HF_ENDPOINT": f"http://127.0.0.1:{deaf.getsockname()[1]}", "HF_HUB_CACHE": str(tmp_path)}
        environment = os.environ | own | {"no_proxy": "127.0.0.1", "HF_HUB_DISABLE_TELEMETRY": "1"}
        done = subprocess.run([sys.executable, "-c", OFFLINE], env=environment, capture_output=True, text=True)
    assert "hf download owner/model --local-dir FOLDER" in done.stdout
