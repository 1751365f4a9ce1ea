"""From the page, through `review` and `relabel`, to the files."""

import re

import numpy as np
import pytest
from blobs import blobs
from commands import read_rows, run
from report.browsing import expect, find, press, save

from keras_selfish import files
from keras_selfish.readers.load import load
from keras_selfish.settings import DataSettings
from keras_selfish.sky.simulation.simulate import SkySettings, simulate


@pytest.fixture(autouse=True)
def without_plots(monkeypatch):
    monkeypatch.setattr("keras_selfish.report.write.write_plots", lambda *_: [])


def open_id(page):
    return page.locator("#entry-id").inner_text().split(" · ")[1]


def labels_in(folder):
    return {row["id"]: row["label"] for row in read_rows(folder / "labels.csv")}


def test_classes(open_page, tmp_path):
    x, given, gold, truth = blobs(rows=240, gold=60)
    given[200] = -1
    np.savez(tmp_path / "data.npz", x=x, y=given, gold=gold)
    folder, report = tmp_path / "run", tmp_path / "run" / "report.html"
    run("relabel", "--run", folder, "--data", tmp_path / "data.npz")
    page = open_page(report)
    find(page, "200")
    press(page, "r")
    wrong = int(np.flatnonzero(given != truth)[0])
    find(page, str(wrong))
    press(page, "r")

    right = int(np.flatnonzero((given == truth) & ~gold)[-1])
    assert "no id 'nobody'" in run("report", "--run", folder, "--id", "nobody", expect=2)
    run("relabel", "--run", folder, "--threshold", 0.6)
    run("report", "--run", folder, "--id", right)
    page = open_page(report)
    assert open_id(page) == str(right)
    press(page, f"c {(truth[right] + 1) % 3} Enter")
    run("review", save(page, tmp_path), "--run", folder)
    run("relabel", "--run", folder)
    labels = labels_in(folder)
    assert labels["200"] in {"0", "1", "2"} - {str(truth[200])}
    assert (labels[str(wrong)], labels[str(right)]) == (str(given[wrong]), str((truth[right] + 1) % 3))

    page = open_page(report)
    expect(page.locator("#save")).to_be_disabled()
    counts = re.findall(r"Changed (\d+)|labelled (\d+)|changed (\d+) more", page.locator("header").inner_text())
    assert sum(int("".join(count)) for count in counts) == sum(
        row["changed"] == "1" for row in read_rows(folder / "labels.csv")
    )
    for row in (200, wrong):
        find(page, str(row))
        expect(page.locator("#entry-facts")).to_contain_text("Earlier verdict: ✕")
        press(page, "x")
    assert "2 withdraw" in run("review", save(page, tmp_path), "--run", folder)
    run("relabel", "--run", folder)
    assert [labels_in(folder)[str(row)] for row in (200, wrong)] == [str(truth[row]) for row in (200, wrong)]


def test_from_no_gold_to_a_measured_result(open_page, tmp_path):
    x, given, _, truth = blobs(rows=150, gold=0, noise=0.2)
    x = np.c_[x, np.random.default_rng(0).normal(size=(150, 10))]
    x[149] = x[0]
    given[149], truth[149] = given[0], truth[0]
    np.savez(tmp_path / "data.npz", x=x, y=given)
    folder = tmp_path / "run"
    run("relabel", "--run", folder, "--data", tmp_path / "data.npz")
    page = open_page(folder / "report.html")
    find(page, "149")
    expect(page.locator("#entry-facts")).to_contain_text("duplicate")
    expect(page.locator("#kin-tiles li")).to_have_count(2)
    expect(page.locator(".similar li").first).to_contain_text(f"{given[0]} as given · 0")
    page.get_by_label("Rows that teach most").check()
    confidence = {row["id"]: float(row["confidence"]) for row in read_rows(folder / "labels.csv")}
    assert confidence[open_id(page)] == min(confidence.values())

    page.get_by_label("Random sample").check()
    expect(page.locator(".chances")).to_have_count(0)
    press(page, "Enter")
    checked = []
    for _ in range(12):
        checked.append(int(open_id(page)))
        press(page, str(truth[checked[-1]]))
    run("review", save(page, tmp_path), "--run", folder)
    run("relabel", "--run", folder)
    estimates = files.read_json(folder / "metrics.json")["estimates"]
    assert (estimates["basis"], estimates["held_out_gold_rows"]) == ("pairs", 12)
    assert estimates["noise_rate"]["value"] == pytest.approx(np.mean(given[checked] != truth[checked]), abs=1e-5)
    page.reload()
    expect(page.locator("#queues")).to_contain_text("About 36 more checks")
    page.get_by_label("Random sample").check()
    expect(page.locator("#tally")).to_contain_text("12 of")
    assert int(open_id(page)) not in checked


def test_transients(open_page, stored_runs, tmp_path):
    folder = stored_runs / "transients"
    run("report", "--run", folder)
    page = open_page(folder / "report.html")
    judged = []
    for keys in ("a", "r"):
        place = re.search(r"\((.*?), (.*?)\)", page.locator("#entry-facts").inner_text())
        judged.append((open_id(page), np.array(place.groups(), float)))
        press(page, keys)
    run("relabel", "--run", folder, "--purity", 0.5)
    page.reload()
    run("review", save(page, tmp_path), "--run", folder)
    run("relabel", "--run", folder)
    rows = read_rows(folder / "discoveries.csv")
    accepted, rejected = (
        [row["verdict"] for row in rows if row["id"] == name and np.hypot(*at - [float(row["x"]), float(row["y"])]) < 2]
        for name, at in judged
    )
    assert (accepted, rejected) == (["accept"], [])
    page.reload()
    count = sum(row["accepted"] == "1" for row in rows)
    expect(page.locator("h1")).to_have_text(re.compile(f"Accepted {count} .* out of {len(rows)} candidates"))

    page.get_by_label("Your verdict").select_option("earlier")
    expect(page.locator("#tiles li")).to_have_count(2)
    press(page, "Enter x j x")
    run("review", save(page, tmp_path), "--run", folder)
    run("report", "--run", folder)
    page.reload()
    expect(page.locator(".warnings")).to_contain_text("older than the last review")
    expect(page.locator("#tally")).to_contain_text("0 of")


def test_masks(open_page, stored_runs, tmp_path):
    rng, truth, gold = np.random.default_rng(0), np.zeros((48, 8, 8), np.float32), np.arange(48) < 24
    for row, (y, x) in zip(range(0, 48, 2), rng.integers(0, 4, (24, 2)), strict=True):
        truth[row, y : y + 4, x : x + 4] = 1
    given = truth * (gold | (np.arange(48) % 8 > 0))[:, None, None]
    np.savez(tmp_path / "data.npz", x=truth[..., None] + rng.normal(0, 0.1, (48, 8, 8, 1)), y=given, gold=gold)
    folder, tiny = tmp_path / "run", stored_runs / "transients" / "config.toml"
    run(
        "relabel",
        "--run",
        folder,
        "--data",
        tmp_path / "data.npz",
        "--config",
        tiny,
        "--set",
        "e2l.learning_rate=0.03",
        "--set",
        "gold.folds=1",
        "--set",
        "gold.held_share=0.5",
    )
    page = open_page(folder / "report.html")
    accepted = int(open_id(page))
    press(page, "a")
    rejected = int(open_id(page))
    press(page, "r")
    run("review", save(page, tmp_path), "--run", folder)
    run("relabel", "--run", folder)
    labels = np.load(folder / "labels.npy")
    assert labels[accepted].sum() > given[accepted].sum()
    np.testing.assert_array_equal(labels[rejected], given[rejected])
    page.reload()
    find(page, str(rejected))
    expect(page.locator("#entry-verdict")).to_have_text("✕ rejected")


def test_checked_classes_become_gold(open_page, tmp_path):
    lines = [f"n{row},{['sport', 'trade'][row % 2]},The story number {row} of the day" for row in range(30)]
    (tmp_path / "news.csv").write_text("\n".join(["id,label,text", *lines]))
    run("suggest-gold", "--data", tmp_path / "news.csv", "--out", tmp_path / "gold.csv")
    page, wanted = open_page(tmp_path / "gold.html"), {}
    for key in "a12":
        row = int(open_id(page)[1:])
        expect(page.locator(".look")).to_have_text(f"The story number {row} of the day")
        wanted[f"n{row}"] = ["sport", "trade"][{"a": row % 2, "1": 0, "2": 1}[key]]
        press(page, key)
    data = load(str(tmp_path / "news.csv"), DataSettings(gold_table=str(save(page, tmp_path))), tmp_path / "scratch")
    assert {data.ids[row]: data.labels.of_row(row) for row in np.flatnonzero(data.gold)} == wanted


def test_checked_cutouts_become_gold(open_page, tmp_path):
    catalog = simulate(tmp_path / "sky", SkySettings(rows=12, epochs=1, size=16, gold_share=0, missed_rate=1))
    run("suggest-gold", "--data", catalog, "--out", tmp_path / "gold.csv", "--set", "data.pixel_origin=1")
    page = open_page(tmp_path / "gold.html")
    blank = open_id(page)
    press(page, "a c")
    marked, picture = open_id(page), page.get_by_role("img", name="Difference")
    side = picture.bounding_box()["width"]
    for x, y in [(3, 4), (12, 9), (8, 14), (12, 9)]:
        picture.click(position={"x": side * (x + 0.5) / 16, "y": side * (15.5 - y) / 16})
    press(page, "Enter")
    data = load(str(catalog), DataSettings(gold_table=str(save(page, tmp_path)), pixel_origin=1), tmp_path / "scratch")
    found = {data.ids[row]: np.round(data.labels.of_row(row)).tolist() for row in np.flatnonzero(data.gold)}
    assert found == {blank: [], marked: [[3, 4], [8, 14]]}
