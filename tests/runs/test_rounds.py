"""More rows, more gold and verdicts: what continues a run, and what is carried over."""

import numpy as np
import pytest
from blobs import QUICK_FLAGS, blobs
from commands import read_rows, run
from PIL import Image

from keras_selfish import InputError, console, files
from keras_selfish.readers import images
from keras_selfish.runs import config, rounds
from keras_selfish.runs.folder import open_run
from keras_selfish.sky.images import pairs


def begun(folder, **inputs):
    """A run that seems to have computed something in its last round."""
    with open_run(folder, **inputs) as opened:
        files.write_arrays(folder / opened.rounds[-1].folder / "super-epoch-01" / "primary-1" / "notes.npz", {})
        return opened


def counting(monkeypatch, module, name):
    calls, original = [], getattr(module, name)
    monkeypatch.setattr(module, name, lambda *arguments: calls.append(arguments[0].name) or original(*arguments))
    return calls


def test_more_gold_and_rows_begin_a_round_and_the_last_result_stays_until_it_ends(tmp_path):
    x, given, gold, truth = blobs()
    data, folder = tmp_path / "data.npz", tmp_path / "run"
    np.savez(data, x=x[:500], y=given[:500], gold=gold[:500])
    run("relabel", "--run", folder, "--data", data, "--super-epochs", 1, *QUICK_FLAGS)
    first = {path: path.read_bytes() for path in folder.glob("round-1/*/*/*")}
    gold[120:125] = True
    np.savez(data, x=x, y=np.where(gold, truth, given), gold=gold)
    assert "100 new rows and 5 more gold rows, so the run goes on as round 2" in run("train", "--run", folder)
    run("report", "--run", folder)
    assert len(read_rows(folder / "labels.csv")) == 500
    run("relabel", "--run", folder)
    assert np.mean([int(row["label"]) for row in read_rows(folder / "labels.csv")] == truth) > 0.98
    assert files.read_json(folder / "metrics.json")["gold_rows"] == 125
    assert all(path.read_bytes() == content for path, content in first.items())
    assert len(list(folder.glob("data*/x.npy"))) == 1


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda x, y: (x[:-1], y[:-1]), "lacks the ids '599'"),
        (lambda x, y: (x * (np.arange(600) != 7)[:, None], y), "'7' are of other rows"),
        (lambda x, y: (x, np.where(np.arange(600) == 500, (y + 1) % 3, y)), "'500' have other labels"),
    ],
)
def test_other_data_is_no_continuation(tmp_path, change, cause):
    x, y, gold, _ = blobs()
    np.savez(tmp_path / "a.npz", x=x, y=y, gold=gold)
    begun(tmp_path / "run", data=str(tmp_path / "a.npz"))
    x, y = change(x, y)
    np.savez(tmp_path / "a.npz", x=x, y=y, gold=gold[: len(x)])
    with pytest.raises(InputError, match=cause):
        begun(tmp_path / "run")


def test_only_new_images_are_decoded(tmp_path, monkeypatch):
    def table(rows):
        lines = [f"{row}.png,{row % 2},{int(row < 6)}" for row in rows]
        (tmp_path / "a.csv").write_text("\n".join(["file,label,gold", *lines]))
        return str(tmp_path / "a.csv")

    for row in range(30):
        Image.new("L", (8, 8) if row < 10 else (20, 20), row).save(tmp_path / f"{row}.png")
    begun(tmp_path / "run", data=table(range(10)))
    decoded = counting(monkeypatch, images, "decode")
    opened = begun(tmp_path / "run", data=table(range(29, -1, -1)))
    assert sorted(decoded) == [f"{row}.png" for row in range(10, 30)]
    stored = opened.data_of(opened.rounds[-1]).x.stored[np.arange(30)]
    np.testing.assert_array_equal(stored, np.broadcast_to(np.arange(29, -1, -1).reshape(-1, 1, 1, 1), (30, 8, 8, 1)))


@pytest.mark.parametrize(("recipe", "trusted"), [(None, 0), ("paper", 6)])
def test_class_folders_give_gold_only_to_the_papers_recipe(tmp_path, recipe, trusted):
    for row in range(40):
        (tmp_path / "pets" / "ab"[row % 2]).mkdir(parents=True, exist_ok=True)
        Image.new("L", (8, 8), row).save(tmp_path / "pets" / "ab"[row % 2] / f"{row}.png")
    opened = begun(tmp_path / "run", data=str(tmp_path / "pets"), config=recipe)
    assert opened.data_of(opened.rounds[0]).gold.sum() == trusted


def test_only_new_cutouts_are_decoded_and_a_lost_gold_table_locks_nothing(telescope, monkeypatch):
    folder, gold = telescope.folder / "run", telescope.folder / "gold.csv"

    def inputs(rows, checked):
        gold.write_text("id,x,y\n" + "".join(f"c{row},{5 + 2 * row},9\n" for row in range(checked)))
        telescope.table("id,science,template,x,y", *(f"c{row},{row}.fits,t.fits,," for row in range(rows)))
        return {"data": str(telescope.folder / "catalog.csv"), "overrides": {"data.gold_table": gold}}

    for name in [*range(10), "t"]:
        telescope.save(f"{name}.fits", np.where(np.eye(32), np.nan, telescope.field()), telescope.wcs())
    opened = begun(folder, **inputs(8, 4))
    before = opened.data_of(opened.rounds[0])
    decoded, more = counting(monkeypatch, pairs, "read_cutout"), inputs(10, 6)
    opened = begun(folder, **more)
    after, old = opened.data_of(opened.rounds[1]), np.arange(8)
    assert sorted(set(decoded)) == ["8.fits", "9.fits", "t.fits"]
    for then, now in [
        (before.x, after.x),
        (before.labels.valid, after.labels.valid),
        (before.labels.wcs, after.labels.wcs),
    ]:
        np.testing.assert_array_equal(now[old], then[old])
    gold.unlink()
    for again in ({}, more, more | {"restart": True}):
        opened = begun(folder, **again)
        assert opened.data_of(opened.rounds[-1]).gold.sum() == 6


def test_the_command_that_began_a_stored_run_resumes_it_though_its_recipe_has_gained_settings(stored_runs):
    folder = stored_runs / "transients"
    stored, default = files.read_json(folder / "run.json")["config"], config.flatten(config.resolve(None, {}, "maps"))
    given = {key: value for key, value in stored.items() if value != default[key]}
    for _ in range(2):
        with open_run(folder, config="default", overrides=given) as opened:
            assert not opened.config.maps.reject_sharp
    with pytest.raises(InputError, match="reject_sharp was False"):
        begun(folder, config="default", overrides=given | {"maps.reject_sharp": True})


def test_verdicts_follow_their_rows_and_reach_no_others(stored_runs):
    folder, arrays = stored_runs / "classes", dict(np.load(stored_runs / "blobs.npz"))
    judged = sorted(int(row["id"]) for row in read_rows(folder / "reviews" / "round-2.csv"))
    arrays["x"][judged[0]] += 1
    np.savez(stored_runs / "other.npz", **arrays)
    with (
        open_run(folder, data=str(stored_runs / "other.npz"), restart=True) as opened,
        console.collect_warnings() as said,
    ):
        last = opened.rounds[-1]
        assert rounds.reviewed_data(opened, last, opened.data_of(last)).reviewed.tolist() == judged[1:] != []
    assert f"'{judged[0]}' were given on other rows" in said[0]
