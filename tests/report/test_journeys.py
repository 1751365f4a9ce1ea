"""From the page, as a file or served, through `review` and `relabel`, to the files."""

import re
import shutil
import subprocess
import sys
import time
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pytest
from blobs import blobs
from commands import read_rows, run
from report.browsing import choose, expect, find, open_id, press, ready, save, saved, train
from report.serving import serving

from keras_selfish import files
from keras_selfish.readers.load import load
from keras_selfish.serve.folders import open_folder
from keras_selfish.settings import DataSettings
from keras_selfish.sky.simulation.simulate import SkySettings, simulate

PETS = np.array(["cat", "dog", "owl"])


@pytest.fixture
def live(open_page, servers):
    return lambda folder: open_page(servers.enter_context(serving(open_folder(folder))))


@pytest.fixture(scope="module")
def first_pets(tmp_path_factory):
    folder = tmp_path_factory.mktemp("pets")
    x, given, _, truth = blobs(rows=150, gold=0, noise=0.2)
    x = np.c_[x, np.random.default_rng(0).normal(size=(150, 10))].round(2)
    x[149], given[149], truth[149] = x[0], given[0], truth[0]
    x[148] *= 30
    pd.DataFrame(x).add_prefix("c").assign(label=PETS[given]).to_csv(folder / "pets.csv", index=False)
    run("relabel", "--run", folder / "run", "--data", folder / "pets.csv")
    return folder / "run", PETS[given], PETS[truth]


@pytest.fixture
def pets(first_pets, tmp_path):
    """A finished run with no gold, its given labels and the true ones."""
    return shutil.copytree(first_pets[0], tmp_path / "run"), *first_pets[1:]


@contextmanager
def server_process(folder):
    """Yields it and its address. It would fail on importing TensorFlow."""
    code = "import sys; sys.modules['tensorflow'] = None; from keras_selfish.cli.main import main; main()"
    command = [sys.executable, "-c", code, "serve", "--run", folder, "--port", "0", "--no-browser"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield process, process.stdout.readline().split()[-1]
        finally:
            process.terminate()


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
    older = (tmp_path / "verdicts.csv").rename(tmp_path / "older.csv")
    assert "2 withdraw" in run("review", save(page, tmp_path), "--run", folder)
    run("relabel", "--run", folder)
    assert [labels_in(folder)[str(row)] for row in (200, wrong)] == [str(truth[row]) for row in (200, wrong)]
    assert re.search(f"brings back .*'{wrong}: reject", run("review", older, "--run", folder))


def test_from_no_gold_to_a_measured_export_without_leaving_the_page(live, pets, tmp_path):
    folder, given, truth = pets
    page, confidence = live(folder), pd.read_csv(folder / "labels.csv").confidence
    expect(page.locator(".figures strong")).to_have_text("unknown")
    find(page, "149")
    expect(page.locator("#kin-tiles li")).to_have_count(2)
    expect(page.locator(".similar li").first).to_contain_text(f"{given[0]} as given · 0")
    find(page, "148")
    expect(page.locator("#entry-facts")).to_contain_text(f"{confidence[148]:.1%} confidence. Flagged: outlier")
    expect(page.locator(".chances tr").first).to_contain_text(f"{confidence[148]:.1%}")
    choose(page, "Rows that teach most")
    assert confidence[int(open_id(page))] == confidence.min()

    choose(page, "Random sample")
    checked = []
    for _ in range(12):
        checked.append(int(open_id(page)))
        press(page, str(PETS.tolist().index(truth[checked[-1]]) + 1))
    right = int(np.sum(given[checked] == truth[checked]))
    expect(page.locator("#measured")).to_contain_text(f"Given labels right: {right} of 12")
    choose(page, "Changes and suspects")
    while (rejected := int(open_id(page))) in checked:
        press(page, "j")
    press(page, "r")
    expect(page.locator("#untrained")).to_have_text("13 verdicts not in this result")
    before = labels_in(folder)
    train(page)
    estimates, after = files.read_json(folder / "metrics.json")["estimates"], labels_in(folder)
    assert (estimates["basis"], estimates["held_out_gold_rows"]) == ("pairs", 12)
    assert estimates["noise_rate"]["value"] == pytest.approx(1 - right / 12, abs=1e-5)
    expect(page.locator("#news")).to_contain_text(re.compile(r"Labels right now: .*%\), and was unknown"))
    choose(page, "Changed just now")
    expect(page.locator("#tiles li")).to_have_count(sum(before[name] != after[name] for name in after))
    choose(page, "Random sample")
    expect(page.locator("#tally")).to_contain_text("12 of")
    assert int(open_id(page)) not in checked

    page.get_by_role("button", name="Export").click()
    expect(page.locator("#job-title")).to_have_text(re.compile("Export.*: done"), timeout=120_000)
    exported = pd.read_csv(tmp_path / "run-export" / "pets.csv").label
    assert exported.tolist() == list(after.values()) and exported[rejected] == given[rejected] != before[str(rejected)]


def test_two_tabs_a_command_beside_them_and_a_killed_server_lose_no_saved_verdict(open_page, pets, tmp_path):
    folder, given, _ = pets
    with server_process(folder) as (process, address):
        one, two = open_page(address), open_page(address)
        first = open_id(one)
        press(one, "r")
        press(two, "j")
        second = open_id(two)
        press(two, "r")
        expect(one.locator("#tally")).to_contain_text("2 of")
        press(one, "j")
        third = open_id(one)
        (tmp_path / "own.csv").write_text(f"id,verdict\n{third},reject\n")
        run("review", tmp_path / "own.csv", "--run", folder)
        expect(one.locator("#tally")).to_contain_text("3 of")
        press(one, "j")
        fourth = open_id(one)
        press(one, "r")
        saved(one)
        process.kill()
        process.wait()
        fifth = open_id(one)
        press(one, "r")
        expect(one.locator("#lost")).to_contain_text("lost its server")
        expect(one.locator("#to-save")).to_have_text("1 not saved")
    assert [row["id"] for row in read_rows(save(one, tmp_path))] == [fifth]
    run("relabel", "--run", folder)
    kept = [labels_in(folder)[name] == given[int(name)] for name in (first, second, third, fourth, fifth)]
    assert kept == [True, True, True, True, False]


def test_a_training_that_fails_says_why_and_leaves_the_result(live, pets):
    page = live(pets[0])
    config = pets[0] / "config.toml"
    config.write_text(config.read_text().replace("seed = 0", "seed = 1"))
    page.locator("#train").click()
    expect(page.locator("#job")).to_contain_text(re.compile("failed.*seed", re.DOTALL), timeout=120_000)
    press(page, "a")
    saved(page)
    expect(page.locator("#tally")).to_contain_text("1 of")


def test_in_firefox(pets, servers, tmp_path):
    program = shutil.which("firefox-esr") or shutil.which("firefox")
    if not program:
        pytest.skip("there is no firefox on PATH")
    pytest.importorskip("websockets", reason="Firefox is driven through a WebSocket")
    from report.firefox import firefox

    folder, given, _ = pets
    with firefox(program, tmp_path) as tab:
        tab.open((folder / "report.html").as_uri() + "#review")
        first = tab.text("#entry-id bdi")
        tab.press("r s")
        download, patience = tmp_path / "verdicts.csv", time.monotonic() + 60
        while not (download.exists() and download.stat().st_size) and time.monotonic() < patience:
            time.sleep(0.05)
        run("review", download, "--run", folder)
        tab.open(servers.enter_context(serving(open_folder(folder))) + "#review")
        tab.text("#tally", "1 of")
        tab.click("[aria-label='All rows']")
        tab.text("#entry-id", "#1 ")
        tab.press("ArrowRight c o Enter")
        tab.text("#tally", "2 of")
        tab.text("#to-save", "All saved")
    run("relabel", "--run", folder)
    assert (labels_in(folder)[first], labels_in(folder)["1"]) == (given[int(first)], "owl")
    assert files.read_json(folder / "metrics.json")["reviewed_rows"] == 2


def test_numbers(open_page, live, tmp_path):
    x = np.random.default_rng(0).uniform(1, 2, (120, 2)).round(3)
    given = (100 * x.sum(axis=1)).round(1) * np.where(np.arange(120) < 3, 10, 1)
    pd.DataFrame(x, columns=["a", "b"]).assign(label=given).to_csv(tmp_path / "data.csv", index=False)
    folder = tmp_path / "run"
    run("relabel", "--run", folder, "--data", tmp_path / "data.csv", "--task", "regression")
    page, first = open_page(folder / "report.html"), pd.read_csv(folder / "labels.csv")
    rows = [int(open_id(page))]
    estimate, low, high = map(float, re.findall(r"[\d.]+", page.locator("#details p").inner_text()))
    assert [estimate, low, high] == pytest.approx(first.loc[rows[0], ["estimate", "low", "high"]].tolist(), rel=0.01)
    press(page, "a")
    rows.append(int(open_id(page)))
    press(page, "r")
    run("review", save(page, tmp_path), "--run", folder)
    page = live(folder)
    rows.append(int(open_id(page)))
    press(page, "c 1 , 5 Enter")
    expect(page.locator("#said")).to_contain_text("is not a number")
    press(page, "Backspace Backspace e - 7 Enter")
    saved(page)
    run("relabel", "--run", folder)
    assert sorted(rows) == [0, 1, 2]
    assert pd.read_csv(folder / "labels.csv").label[rows].tolist() == [first.label[rows[0]], given[rows[1]], 1e-7]


def test_tags(open_page, live, tmp_path):
    rng, names = np.random.default_rng(0), np.array(["bird", "cat", "dog"])
    tags = rng.random((150, 3)) < 0.4
    tags[:12] = True
    table = pd.DataFrame(tags + rng.normal(0, 0.1, tags.shape), columns=list("abc"))
    tags[:2, 1] = False
    tags[20:] &= rng.random((130, 3)) > 0.15
    table.assign(label=["|".join(names[row]) or "[]" for row in tags]).to_csv(tmp_path / "data.csv", index=False)
    folder = tmp_path / "run"
    run("relabel", "--run", folder, "--data", tmp_path / "data.csv", "--task", "multilabel")
    page = open_page(folder / "report.html")
    find(page, "0")
    expect(page.locator(".chances")).to_contain_text("cat (missed)")
    press(page, "c 1")
    page.locator("#tag-buttons").get_by_role("button", name="dog").click()
    press(page, "Enter")
    run("review", save(page, tmp_path), "--run", folder)
    page = live(folder)
    find(page, "1")
    press(page, "c 1 2 3 Enter")
    saved(page)
    run("relabel", "--run", folder)
    assert [labels_in(folder)[name] for name in "01"] == ["cat", ""]


def test_votes(live, tmp_path):
    rng = np.random.default_rng(0)
    truth = rng.integers(3, size=90)
    accuracies = {"Ann": 0.9, "Bo": 0.85, "Cy": 0.8, "Spam": 0}
    votes = {name: np.where(rng.random(90) < one, truth, rng.integers(3, size=90)) for name, one in accuracies.items()}
    lines = [(row, name, PETS[its[row]]) for name, its in votes.items() for row in range(90)]
    pd.DataFrame(lines, columns=["id", "annotator", "label"]).to_csv(tmp_path / "votes.csv", index=False)
    run("relabel", "--run", tmp_path / "run", "--votes", tmp_path / "votes.csv")
    page = live(tmp_path / "run")
    expect(page.locator("#annotators").get_by_role("rowheader").first).to_have_text("Spam")
    choose(page, "another vote")
    row = open_id(page)
    for name, its in votes.items():
        expect(page.locator(".votes li", has_text=name)).to_contain_text(PETS[its[int(row)]])
    other = next(name for name in PETS if name != labels_in(tmp_path / "run")[row])
    press(page, f"c {other[0]} Enter")
    saved(page)
    run("relabel", "--run", tmp_path / "run")
    assert labels_in(tmp_path / "run")[row] == other


def test_a_scan(open_page, live, tmp_path):
    run("simulate", "--out", tmp_path / "sky", "--frame-size", 200, "--transients", 4, "--min-snr", 20)
    folder = tmp_path / "scan"
    run("scan", tmp_path / "sky" / "science-1.fits", tmp_path / "sky" / "template.fits", "--out", folder)
    page = open_page(folder / "report.html")
    press(page, "a r")
    vetted = pd.read_csv(save(page, tmp_path))
    run("review", tmp_path / "verdicts.csv", "--run", folder)

    def verdicts_at(place):
        found = pd.read_csv(folder / "discoveries.csv")
        near = found[np.hypot(found.ra - place.ra, found.dec - place.dec) < 1e-4]
        assert near.flux.tolist() == pytest.approx([place.flux], rel=1e-3)
        return near.verdict.fillna("").item(), near.accepted.item()

    assert [verdicts_at(place) for place in vetted.itertuples()] == [("accept", 1), ("reject", 0)]
    page = live(folder)
    find(page, vetted.id[1])
    press(page, "x")
    saved(page)
    train(page)
    assert [verdicts_at(place) for place in vetted.itertuples()] == [("accept", 1), ("", 1)]


def test_transients(open_page, live, stored_runs, tmp_path):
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

    served = live(folder)
    expect(served.get_by_role("img", name="Evolution")).to_be_visible(timeout=120_000)
    for verdict in ("accept", "reject"):
        served.get_by_label("Your verdict").select_option(verdict)
        expect(ready(served).locator("#measures")).to_contain_text("S/N")
        press(served, "x")
    saved(served)
    run("report", "--run", folder)
    page.reload()
    expect(page.locator(".warnings")).to_contain_text("older than the last review")
    expect(page.locator("#tally")).to_contain_text("0 of")


def test_masks(open_page, live, stored_runs, tmp_path):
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
    page = live(folder)
    accepted = int(open_id(page))
    press(page, "a")
    rejected = int(open_id(page))
    press(page, "r")
    saved(page)
    run("relabel", "--run", folder)
    labels = np.load(folder / "labels.npy")
    assert labels[accepted].sum() > given[accepted].sum()
    np.testing.assert_array_equal(labels[rejected], given[rejected])
    page = open_page(folder / "report.html")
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
