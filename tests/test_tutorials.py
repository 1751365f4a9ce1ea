"""Every command of the tutorials, in order, on small data and with short training."""

import gzip
import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from commands import run
from PIL import Image
from pretrained import load

from keras_selfish import files
from keras_selfish.runs import config

DOCS = Path(__file__).parents[1] / "docs"
SMALL = {"--rows 600": "--rows 100", "--rows 60 ": "--rows 12 ", "--super-epochs 10": "--super-epochs 2"}
SMALL |= {"--frame-size 512": "--frame-size 300", "--transients 30": "--transients 15", "\\\n": " "}
SHORT = {
    "maps": {
        "model.width": 8,
        "model.depth": 1,
        "train.epochs": 10,
        "e2l.epochs": 1,
        "maps.injections": 0,
        "maps.injected_sources": 0,
    },
    "classes": {"e2l.epochs": 1, "classes.e2l_min_steps": 60, "classes.min_steps": 20, "model.name": "perceptron"},
}


@pytest.fixture(autouse=True)
def short_training(tmp_path, monkeypatch):
    resolve = config.resolve

    def shortened(recipe, overrides, task, on_features=False):
        short = {} if on_features else SHORT[task]
        if task == "maps":
            paper = {"support.steps": 1, "evolve.steps": 2, "train.epochs": 2}
            short = short | (paper if recipe == "paper" else {"gold.folds": 1, "gold.held_share": 0.5})
        return resolve(recipe, short | dict(overrides), task, on_features)

    monkeypatch.setattr(config, "resolve", shortened)
    monkeypatch.chdir(tmp_path)


def follow(page, person=None, wanted=lambda line: True):
    """Runs the page's shell and Python blocks. `person` does what a comment asks, by the file that it saves."""
    text = (DOCS / page).read_text(encoding="utf-8")
    for large, small in SMALL.items():
        text = text.replace(large, small)
    for language, block in re.findall(r"(?s)```(sh|python)\n(.*?)```", text):
        for line in filter(wanted, block.splitlines() if language == "sh" else [block]):
            if language == "python":
                exec(line, {})
            elif line.startswith("#"):
                person[line.split()[-1].rstrip(".")]()
            elif not line.startswith("pip install"):
                run(*shlex.split(line.removeprefix("keras-selfish ")))


def accept_first(table, *columns):
    table.head(3)[["id", *columns]].assign(verdict="accept").to_csv("verdicts.csv", index=False)


def test_text_and_a_table(shared_data):
    news = pd.read_csv(shared_data / "human-labels" / "ag-news.csv.gz").rename(columns={"noisy": "label"})[:2100]
    news.index = pd.Index([f"n{row}" for row in news.index], name="id")
    news[:2000].drop(columns="truth").to_csv("news.csv")
    news[2000:][["text"]].to_csv("more-news.csv")
    rooms = np.arange(120) % 6 + 1
    houses = {"rooms": rooms, "price": np.random.default_rng(0).normal(50 * rooms, 30), "notes": "x"}
    pd.DataFrame(houses | {"label": np.where(rooms > 3, "house", "flat")}).to_csv("houses.csv", index=False)

    def check():
        news.truth[pd.read_csv("gold.csv").id].rename("label").to_csv("gold-checked.csv")

    def judge():
        accept_first(pd.read_csv("runs/news/labels.csv").sort_values("suspect_rank"), "label")

    follow("classes.md", {"gold-checked.csv": check, "verdicts.csv": judge}, lambda line: "pets" not in line)
    repaired = pd.read_csv("repaired/news.csv", index_col="id")
    assert repaired.text.equals(news.text[:2000])
    assert np.mean(repaired.label == news.truth[:2000]) > np.mean(news.label == news.truth) + 0.03
    assert np.mean(pd.read_csv("runs/more-news/labels.csv").label.to_numpy() == news.truth[2000:]) > 0.6


def test_photos():
    from keras_selfish.models.backbones.photos import PhotoBackbone

    load(PhotoBackbone, "auto")
    for number, pixels in enumerate(np.random.default_rng(0).integers(80, size=(24, 32, 32, 3), dtype=np.uint8)):
        pixels[np.s_[::4] if number % 2 else np.s_[8:24, 8:24]] += 170
        folder = Path("pets", "zebra" if number % 2 or number == 0 else "cat")
        folder.mkdir(parents=True, exist_ok=True)
        Image.fromarray(pixels).save(folder / f"{number}.png")
    follow("classes.md", wanted=lambda line: "pets" in line)
    assert pd.read_csv("runs/pets/labels.csv").sort_values("suspect_rank").id.iloc[0] == "zebra/0.png"


def test_a_catalogue():
    follow("transients.md", {"verdicts.csv": lambda: accept_first(pd.read_csv("runs/sky/discoveries.csv"), "x", "y")})
    found = pd.read_csv("runs/sky/discoveries.csv")
    assert not re.search(
        "E2L|primary", re.search("(?s)<header>.*?</header>", Path("runs/sky/report.html").read_text())[0]
    )
    assert list(found.verdict.notna()[:4]) == [True, True, True, False]
    before, after = (pd.read_csv(f"{folder}/catalog.csv").x.count() for folder in ("sky", "repaired"))
    assert after == before + found.accepted.sum()
    truth = pd.read_csv("sky/truth.csv").set_index("id").sort_index()
    gaps = [np.hypot(truth.x[[one.id]] - one.x, truth.y[[one.id]] - one.y).min() for one in found[:10].itertuples()]
    assert np.sum(np.less(gaps, 2)) >= 6
    assert set(pd.read_csv("runs/next-night/discoveries.csv").id) & set(pd.read_csv("next-night/catalog.csv").id)


def test_frames():
    follow("frames.md", wanted=lambda line: "field" in line)
    objects, truth = pd.read_csv("scans/field/objects.csv"), pd.read_csv("field/truth.csv")
    apart = np.hypot(*(objects[axis].to_numpy()[:, None] - truth[axis].to_numpy() for axis in ("ra", "dec")))
    assert len(objects) > 10 and np.mean(apart.min(axis=1) * 3600 < 1) > 0.7


def test_alerts(shared_data):
    shutil.copytree(shared_data / "alerts" / "ztf-4.02-avro", "night-1")
    shutil.copytree(shared_data / "alerts" / "ztf-3.2-avro", "night-2")
    follow("frames.md", wanted=lambda line: "field" not in line)
    found = pd.read_csv("runs/night-2/discoveries.csv")
    assert len(found) and found.mjd.between(58000, 61500).all()


def test_the_paper_on_digits(shared_data):
    Path("mnist").mkdir()
    for name, header, size in (("images-idx3", 16, 784), ("labels-idx1", 8, 1)):
        whole = gzip.decompress((shared_data / "mnist" / f"train-{name}-ubyte.gz").read_bytes())
        Path(f"mnist/train-{name}-ubyte").write_bytes(whole[:4] + (2000).to_bytes(4) + whole[8 : header + 2000 * size])
    follow("paper.md", wanted=lambda line: "mnist" in line)
    scores = files.read_json(Path("runs/mnist/evaluation.json"))
    assert scores["clean_before"] == pytest.approx(0.2) and len(scores["clean_by_super_epoch"]) == 2
    assert scores["selfish_evolution"]["clean"] > 0.25


def test_the_paper_on_supernovae():
    follow("paper.md", wanted=lambda line: "mnist" not in line)
    scores = files.read_json(Path("runs/supernovae/evaluation.json"))
    assert scores["missed"] == len(pd.read_csv("sky/truth.csv")) - pd.read_csv("sky/catalog.csv").x.count()
    assert config.read_stored(Path("runs/supernovae/config.toml")).maps.method == "paper"
