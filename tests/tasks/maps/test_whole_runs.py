import numpy as np
from astropy.io import fits
from commands import read_rows
from commands import run as command
from commands import run as run_command
from star_fields import found_among, star_field, write_frames

from keras_selfish import load_run, relabel
from keras_selfish.loop.closed import Loop
from keras_selfish.loop.publish import evaluate, publish
from keras_selfish.loop.steps import cubes_to_show
from keras_selfish.runs.folder import open_run
from keras_selfish.sky.simulation.simulate import SkySettings, simulate

QUICK = {
    "gold.folds": 1,
    "gold.held_share": 0.6,
    "model.width": 12,
    "maps.e2l_epoch_samples": 200,
    "maps.injections": 60,
}


def test_the_default_finds_sources_when_the_catalogue_lists_none_and_never_reads_truth(tmp_path):
    sky = SkySettings(rows=300, size=20, gold_share=0.6, missed_rate=1, min_snr=15, seed=200)
    catalog = simulate(tmp_path / "sky", sky)
    truth = (tmp_path / "sky" / "truth.csv").rename(tmp_path / "elsewhere.csv")
    with open_run(tmp_path / "run", data=str(catalog), overrides=QUICK | {"train.epochs": 8}) as run:
        loop = Loop(run)
        tested = publish(loop, loop.run_all()).findings.metrics["completeness"]["bins"]
        figures = evaluate(loop, truth).metrics
    assert figures["recall_at_purity"]["0.9"] > 0.7
    assert figures["soft_similarity"] > 0.6
    assert tested[0]["found"] / tested[0]["injected"] < 0.5 < tested[-1]["found"] / tested[-1]["injected"]
    assert (tmp_path / "run" / "report.html").exists()

    # Those outside gold that the exported catalogue lists are the accepted ones.
    command("export", "--run", tmp_path / "run", "--out", tmp_path / "out")
    listed = [row["id"] for row in read_rows(tmp_path / "out" / catalog.name) if row["x"] and row["gold"] == "0"]
    accepted = [row["id"] for row in read_rows(tmp_path / "run" / "discoveries.csv") if row["accepted"] == "1"]
    assert sorted(listed) == sorted(accepted)
    assert "ready to use" in command("check", "--data", tmp_path / "out" / catalog.name)

    # The same rows, given as new ones, are judged as they were inside the run.
    found = load_run(tmp_path / "run").predict(catalog).to_frame()
    inside = read_rows(tmp_path / "run" / "discoveries.csv")
    assert found["id"].tolist() == [row["id"] for row in inside]
    assert found["accepted"].tolist() == [row["accepted"] == "1" for row in inside]
    np.testing.assert_allclose(found["score"], [float(row["score"]) for row in inside], atol=1e-4)

    science, template, sources = star_field(fwhm=4)
    frames = write_frames(tmp_path, science, template)
    run_command("scan", *frames, "--run", tmp_path / "run", "--out", tmp_path / "scan")
    assert len(found_among(read_rows(tmp_path / "scan" / "discoveries.csv"), sources)) >= 0.8 * len(sources)


def test_masks_with_missing_objects_come_back_as_an_array_of_their_own_type():
    rng = np.random.default_rng(0)
    truth, given = np.zeros((2, 200, 14, 22), np.uint8)
    gold = np.arange(200) < 80
    for row in range(200):
        for left in (1, 12):
            if rng.random() < 0.7:
                y, x = rng.integers(0, 9), left + rng.integers(0, 4)
                truth[row, y : y + 5, x : x + 5] = 255
                given[row, y : y + 5, x : x + 5] = 255 * (gold[row] or rng.random() < 0.5)
    images = truth[..., None] * [0.4, 0.1, 0.2] + rng.normal(100, 12, (200, 14, 22, 3))
    new_images, new_given, new_truth = (values[160:] for values in (images, given, truth))
    images, given, gold, truth = (values[:160] for values in (images, given, gold, truth))
    result = relabel(images, given, gold, settings=QUICK)
    assert np.sum(result.predict(new_images, new_given).labels != new_truth) < 0.1 * np.sum(new_given != new_truth)
    assert np.sum(result.predict(new_images).labels != new_truth) < 0.1 * np.count_nonzero(new_truth)
    assert (result.labels.shape, result.labels.dtype) == (given.shape, np.uint8)
    assert (result.labels >= given).all()
    assert np.sum(result.labels != truth) < 0.1 * np.sum(given != truth)
    np.testing.assert_array_equal(result.changed, (result.labels != given).any(axis=(1, 2)))
    assert not result.changed[gold].any()
    assert (result.given_confidence[result.changed] < 0.5).all()


def test_the_papers_loop_evolves_each_super_epoch_on_the_labels_of_the_last_with_a_large_cutout_apart(tmp_path):
    catalog = simulate(tmp_path / "sky", SkySettings(rows=48, epochs=1, size=16, gold_share=0.5, seed=200))
    large = next(row for row in read_rows(catalog) if row["gold"] == "0")
    for name in ("science", "template"):
        path = catalog.parent / large[name]
        fits.writeto(path, np.tile(fits.getdata(path), (4, 4)), overwrite=True)
    tiny = {"model.width": 2, "model.depth": 1, "support.steps": 2, "support.batch_size": 2, "evolve.steps": 2}
    tiny |= {"train.epochs": 1, "e2l.epochs": 1, "maps.e2l_epoch_samples": 0, "loop.super_epochs": 2}
    with open_run(tmp_path / "run", data=str(catalog), config="paper", overrides=tiny) as run:
        loop = Loop(run)
        first, second = loop.run_all()
        rows = first.doubted[loop.data.ids[first.doubted] != large["id"]]
        assert sum(path.stat().st_size for path in run.folder.glob("data/x*.npy")) < 1.5 * 8 * 48 * 16 * 16
        assert np.shape(cubes_to_show(loop.recipe, second.members[0], rows[:3], first)) == (3, 5, 16, 16, 1)
        assert not len(loop.recipe.splits[0].trusted)
        np.testing.assert_array_equal(loop.recipe.targets(rows, first), first.outputs[rows].clip(0, 1))
        assert publish(loop, [first, second]).findings.metrics["kept_super_epoch"] == 2
    assert fits.getdata(tmp_path / "run" / "labels" / f"{large['id']}.fits").shape == (64, 64)
