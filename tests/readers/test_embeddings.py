from hashlib import sha256

import numpy as np
import pretrained
import pytest
from PIL import Image

from keras_selfish.errors import InputError
from keras_selfish.models.backbones.hub import Preset
from keras_selfish.readers.arrays import from_arrays
from keras_selfish.readers.embeddings import compute
from keras_selfish.readers.features import with_features
from keras_selfish.readers.load import load
from keras_selfish.readers.preparation import Preparation
from keras_selfish.runs import decoded
from keras_selfish.runs.inputs import compare
from keras_selfish.settings import DataSettings


class Network:
    """Notes what it is asked for, and gives each item's size."""

    def __init__(self):
        self.seen, self.dies_after = [], None

    def embed(self, batch):
        if len(self.seen) == self.dies_after:
            raise KeyboardInterrupt
        self.seen += batch
        return np.array([[len(one), 1] for one in batch], np.float32)


@pytest.fixture
def network(tmp_path, monkeypatch):
    pytest.importorskip("huggingface_hub")
    (tmp_path / "net").mkdir()
    (tmp_path / "net" / "config.json").write_text('{"model_type": "bert"}')
    (tmp_path / "net" / "model.safetensors").write_text("weights")
    monkeypatch.setenv("KERAS_SELFISH_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(compute, "_loaded", lambda _, one=Network(): one)  # noqa: B008
    return compute._loaded(None)


def embed(texts, backbone, like=None):
    y = None if like else np.arange(len(texts)) % 2
    return with_features(from_arrays(texts, y, None, like=like), DataSettings(backbone=str(backbone)), like=like)


def test_no_text_is_embedded_twice_even_after_a_kill(tmp_path, network):
    texts = ["x" * (1 + row % 300) for row in range(400)]
    network.dies_after = 256
    with pytest.raises(KeyboardInterrupt):
        embed(texts, tmp_path / "net")
    network.dies_after = None
    data = embed(texts[::-1], tmp_path / "net")
    assert sorted(network.seen) == sorted(set(texts))
    assert data.x.stored[np.arange(400)][:, 0].tolist() == list(map(len, texts[::-1]))
    (tmp_path / "net" / "model.safetensors").write_text("retrained")
    with pytest.raises(InputError, match="not the network that the run learnt from"):
        embed(texts[:2], "", Preparation.of(data))
    assert "it was read with" in compare(data, embed(texts[::-1], tmp_path / "net")).conflict
    assert len(network.seen) == 600


def test_a_damaged_cache_costs_only_time(tmp_path, network, caplog):
    embed(["a", "bb"], tmp_path / "net")
    next((tmp_path / "cache").rglob("*.sqlite")).write_text("torn" * 100)
    assert embed(["a", "bb"], tmp_path / "net").x.stored[np.arange(2)][:, 0].tolist() == [1, 2]
    assert "cannot be kept" in caplog.text


def test_photographs_are_embedded_at_their_own_size_and_shown_as_pictures(tmp_path, network):
    def read(folder, earlier=None):
        settings = DataSettings(gold_rows=0, backbone=str(tmp_path / "net"))
        decoded.save(load(str(tmp_path / "pets"), settings, folder, earlier=earlier), folder)
        return decoded.open_dataset(folder)

    for name, side in (("cat", 300), ("dog", 200)):
        (tmp_path / "pets" / name).mkdir(parents=True)
        Image.new("RGB", (side, side), "red").save(tmp_path / "pets" / name / "1.png")
    old = read(tmp_path / "old")
    assert old.look(0)[0][0, 0].tolist() == [1, 0, 0]
    Image.new("RGB", (20, 20)).save(tmp_path / "pets" / "dog" / "2.png")
    assert compare(old, read(tmp_path / "new", old)).additions == "1 new rows"
    assert [len(photo) for photo in network.seen] == [300, 200, 20]


def test_a_real_network_gives_the_same_on_ray_workers(tmp_path, monkeypatch):
    pytest.importorskip("ray")
    name = "timm/resnet18.a1_in1k"
    pretrained.load(lambda name: Preset.find(name, name).digest(), name)
    x = np.random.default_rng(0).integers(0, 255, (34, 8, 8, 3), "u1")

    def features(rows, cache):
        monkeypatch.setenv("KERAS_SELFISH_CACHE", str(tmp_path / cache))
        data = with_features(from_arrays(x[rows], rows % 2, None), DataSettings(backbone=name))
        return data.x.stored[np.arange(len(rows))]

    with compute.spread_over(1, None):
        spread = features(np.arange(34), "ray")
    np.testing.assert_allclose(spread[[0, 33]], features(np.array([0, 33]), "here"), atol=1e-3)


@pytest.mark.parametrize(
    ("file", "content", "expected"),
    [
        ("notes.txt", "", ("", "mean")),
        ("1_Pooling/config.json", '{"pooling_mode": "cls"}', ("", "cls")),
        ("1_Pooling/config.json", '{"pooling_mode_cls_token": false, "pooling_mode_max_tokens": true}', ("", "max")),
        ("config_sentence_transformers.json", '{"prompts": {"a": "A: "}, "default_prompt_name": "a"}', ("A: ", "mean")),
        ("config.json", '{"_name_or_path": "intfloat/e5-base"}', ("query: ", "mean")),
    ],
)
def test_prefix_and_pooling_come_from_the_networks_files(tmp_path, network, file, content, expected):
    folder = (tmp_path / "net").rename(tmp_path / "e5-of-mine")
    (folder / "1_Pooling").mkdir()
    (folder / file).write_text(content)
    found = compute.Backbone.find("texts", str(folder))
    assert (found.prefix, found.pooling) == expected


def test_a_stored_run_keeps_the_prefix_and_pooling_that_it_had(tmp_path, network):
    (tmp_path / "net" / "1_Pooling").mkdir()
    (tmp_path / "net" / "1_Pooling" / "config.json").write_text('{"pooling_mode": "cls"}')
    paths = (tmp_path / "net" / name for name in ("config.json", "model.safetensors", "1_Pooling/config.json"))
    stored = sha256(" ".join([*(sha256(path.read_bytes()).hexdigest() for path in paths), "query: "]).encode())
    found = compute.Backbone("texts", "e5-net", stored.hexdigest()).again(str(tmp_path / "net"))
    assert (found.prefix, found.pooling) == ("query: ", "mean")
