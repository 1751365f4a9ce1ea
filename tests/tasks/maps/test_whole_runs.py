import numpy as np

from keras_selfish import relabel
from keras_selfish.loop.closed import Loop
from keras_selfish.loop.publish import conclude, evaluate, publish
from keras_selfish.loop.steps import cubes_to_show
from keras_selfish.runs.folder import open_run
from keras_selfish.sky.simulate import SkySettings, simulate

QUICK = {"gold.folds": 1, "gold.held_share": 0.6, "model.width": 12, "maps.e2l_epoch_samples": 200}


def test_the_default_finds_sources_when_the_catalogue_lists_none_and_never_reads_truth(tmp_path):
    sky = SkySettings(rows=300, size=20, gold_share=0.6, missed_rate=1, min_snr=15, seed=200)
    catalog = simulate(tmp_path / "sky", sky)
    truth = (tmp_path / "sky" / "truth.csv").rename(tmp_path / "elsewhere.csv")
    with open_run(tmp_path / "run", data=str(catalog), overrides=QUICK) as run:
        loop = Loop(run)
        publish(loop, loop.run_all())
        figures = evaluate(loop, truth).metrics
    assert figures["recall_at_purity"]["0.9"] > 0.7
    assert figures["soft_similarity"] > 0.6
    assert (tmp_path / "run" / "report.html").exists()


def test_masks_with_missing_objects_come_back_as_an_array_of_their_own_type():
    rng = np.random.default_rng(0)
    truth, given = np.zeros((2, 160, 14, 22), np.uint8)
    gold = np.arange(160) < 80
    for row in range(160):
        for left in (1, 12):
            if rng.random() < 0.7:
                y, x = rng.integers(0, 9), left + rng.integers(0, 4)
                truth[row, y : y + 5, x : x + 5] = 255
                given[row, y : y + 5, x : x + 5] = 255 * (gold[row] or rng.random() < 0.5)
    images = truth[..., None] * [0.4, 0.1, 0.2] + rng.normal(100, 12, (160, 14, 22, 3))
    result = relabel(images, given, gold, settings=QUICK)
    assert (result.labels.shape, result.labels.dtype) == (given.shape, np.uint8)
    assert (result.labels >= given).all()
    assert np.sum(result.labels != truth) < 0.1 * np.sum(given != truth)
    np.testing.assert_array_equal(result.changed, (result.labels != given).any(axis=(1, 2)))
    assert not result.changed[gold].any()
    assert (result.given_confidence[result.changed] < 0.5).all()


def test_the_papers_loop_evolves_each_super_epoch_on_the_labels_of_the_last(tmp_path):
    catalog = simulate(tmp_path / "sky", SkySettings(rows=48, epochs=1, size=16, gold_share=0.5, seed=200))
    tiny = {"model.width": 2, "model.depth": 1, "support.steps": 2, "support.batch_size": 2, "evolve.steps": 2}
    tiny |= {"train.epochs": 1, "e2l.epochs": 1, "maps.e2l_epoch_samples": 0, "loop.super_epochs": 2}
    with open_run(tmp_path / "run", data=str(catalog), config="paper", overrides=tiny) as run:
        loop = Loop(run)
        first, second = loop.run_all()
        rows = first.doubted
        assert np.shape(cubes_to_show(loop.recipe, second.members[0], rows[:3], first)) == (3, 5, 16, 16, 1)
        assert not len(loop.recipe.splits[0].trusted)
        np.testing.assert_array_equal(loop.recipe.targets(rows, first), first.outputs[rows].clip(0, 1))
        assert conclude(loop, [first, second]).findings.metrics["kept_super_epoch"] == 2
