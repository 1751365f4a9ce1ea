"""Rows that a model must not learn from are never even read."""

import numpy as np
import pytest

from keras_selfish.data.rows import ComputedRows
from keras_selfish.data.splits import Split
from keras_selfish.runs import config
from keras_selfish.tasks.maps.synthetic import with_synthetic_gold
from keras_selfish.tasks.recipe import Resources
from keras_selfish.tasks.records import Member
from keras_selfish.tasks.registry import make_recipe

SPLIT = Split(doubted=np.arange(8, 16), trusted=np.arange(4), held_out=np.arange(4, 8))


def watched(shape):
    read = set()

    def compute(rows):
        read.update(rows.tolist())
        return np.ones((len(rows), *shape), np.float32)

    return ComputedRows((16, *shape), compute), read


class Pupil:
    """Stands in for the trainer."""

    def fit(self, lesson):
        _, self.targets = lesson.load(np.tile(lesson.items, 4), np.random.default_rng(0))


def make_task(catalogue, recipe, x=None):
    return make_recipe(catalogue([[(5, 5)], []] * 8, gold=8, x=x), config.resolve(recipe, {}, "maps"), Resources())


@pytest.mark.parametrize("recipe", ["default", "paper", "demo", "paper-gpu"])
def test_the_primary_never_reads_held_out_gold(catalogue, recipe):
    x, read = watched((24, 24, 2))
    make_task(catalogue, recipe, x).train_primary(Pupil(), SPLIT, None, np.random.default_rng(0))
    assert read >= {0, 1, 2, 3, 8, 10, 12, 14}
    assert not read & {4, 5, 6, 7}


@pytest.mark.parametrize(("listed", "completeness"), [(2, {0.5, 1}), (0, {1})])
def test_the_default_trusts_labels_outside_gold_as_far_as_they_are_complete(catalogue, listed, completeness):
    # Half of the gold that may be read holds a source. Held-out gold is fuller, and must not count.
    sources = [[(5, 5)], []] * 2 + [[(5, 5), (15, 15)]] * 4 + [[(5, 5)]] * listed + [[]] * (8 - listed)
    task, pupil = (
        make_recipe(catalogue(sources, gold=8), config.resolve(None, {"maps.shift": 0}, "maps"), Resources()),
        Pupil(),
    )
    task.train_primary(pupil, SPLIT, None, np.random.default_rng(0))
    assert set(np.unique(pupil.targets[..., -1])) == completeness


@pytest.mark.parametrize("recipe", ["default", "paper"])
def test_e2l_learns_from_clean_and_blanked_held_out_gold_and_only_the_chosen_part(catalogue, recipe):
    task, rng = make_task(catalogue, recipe), np.random.default_rng(0)
    examples = task.gold_examples(Member(SPLIT, None, None), rng)
    assert examples.rows.tolist() == [4, 5, 6, 7, 4, 6]
    assert examples.targets[np.arange(6)].max(axis=(1, 2, 3)).tolist() == [1, 0, 1, 0, 0, 0]
    inputs, read = watched((24, 24, 3))
    lesson = task.e2l_lesson(examples, inputs, np.array([0, 4]))
    _, targets = lesson.load(lesson.items, rng)
    assert read == {0, 4}
    assert (targets[..., 0].max(axis=(1, 2)) == 1).all()


@pytest.mark.parametrize("listed", [80, 0])
def test_without_gold_copies_and_swapped_pairs_serve_and_their_objects_are_never_read(catalogue, listed):
    pairs, read = np.random.default_rng(0).normal(size=(100, 24, 24, 2)).astype(np.float32), set()
    x = ComputedRows(pairs.shape, lambda rows: read.update(rows.tolist()) or pairs[rows])
    data = with_synthetic_gold(catalogue([[(5, 5)]] * listed + [[]] * (100 - listed), x=x), 0)
    made = np.flatnonzero(data.gold)
    shown, swapped = np.split(data.x[made], 2)
    assert made[0] == 100 and data.labels.counts[made].tolist() == [1] * len(shown) + [0] * len(shown)
    np.testing.assert_array_equal(swapped, shown[..., ::-1])
    added = (shown - pairs[data.groups[made[: len(shown)]]])[..., 0]
    assert (added.sum(axis=(1, 2)) > 0).mean() == pytest.approx(0 if listed else 1, abs=0.02)
    recipe = make_recipe(data, config.resolve(None, {}, "maps"), Resources())
    for split in recipe.splits:
        read.clear()
        recipe.train_primary(Pupil(), split, None, np.random.default_rng(0))
        assert read and not read & set(data.groups[split.held_out])


@pytest.mark.parametrize(("helps", "replaced"), [(True, False), (False, True)])
def test_e2l_is_used_only_where_held_out_gold_shows_a_gain(catalogue, helps, replaced):
    rng = np.random.default_rng(0)
    recipe = make_recipe(catalogue([[(5, 5)], []] * 41, gold=80), config.resolve(None, {}, "maps"), Resources())
    examples = recipe.gold_examples(Member(Split(np.arange(80, 82), np.arange(0), np.arange(80)), None, None), rng)
    junk = recipe.objects.render(examples.rows, [np.array([(15, 15)])] * len(examples.rows))
    real, levels = recipe.objects.given(examples.rows), rng.uniform(0.2, 0.9, (2, len(junk), 1, 1, 1))
    heat = real * levels[0] + junk * levels[1] + 1e-6
    inputs = np.concatenate([np.log(heat / (1 - heat)), junk, examples.targets[np.arange(len(junk))]], axis=-1)
    corrected = real * levels[0] + junk * levels[1] * (0.1 if helps else rng.uniform(0.9, 1.1, levels[1].shape))
    plain = recipe.in_place_of_e2l(examples, inputs, corrected)
    assert (plain is not None) == replaced
    if plain:
        np.testing.assert_allclose(
            recipe.apply_e2l(plain, inputs[:4].astype("f4"))[:, 15, 15], heat[:4, 15, 15], atol=1e-4
        )


def test_each_blank_row_is_left_out_by_one_primary_and_no_catalogued_one_is(catalogue):
    data = catalogue([[(5, 5)], []] * 20, gold=8)
    first, second = make_recipe(data, config.resolve(None, {}, "maps"), Resources()).splits
    assert len(first.unseen) == len(second.unseen)
    assert sorted([*first.unseen, *second.unseen]) == list(range(9, 40, 2))


@pytest.mark.parametrize(("wanted", "injected"), [(150, True), (6, False), (0, False)])
def test_sources_are_injected_where_few_are_catalogued_with_their_labels(catalogue, wanted, injected):
    pairs = np.random.default_rng(0).normal(size=(16, 24, 24, 2)).astype(np.float32)
    settings = {"maps.injected_sources": wanted, "maps.artefact_share": 0, "maps.shift": 0}
    recipe = make_recipe(
        catalogue([[(5, 5)], []] * 8, gold=8, x=pairs), config.resolve(None, settings, "maps"), Resources()
    )
    x, targets = recipe.primary_lesson(SPLIT, None).load(np.arange(200), np.random.default_rng(0))
    peaks = targets[..., 0] == 1
    peaks[:, *np.ix_([5, 18], [5, 18])] = False  # the catalogued source, in any flip
    assert (peaks.sum() > 50) if injected else not peaks.any()
    if injected:
        assert np.median(x[peaks][:, 0]) > 4 and abs(np.median(x[peaks][:, 1])) < 1
