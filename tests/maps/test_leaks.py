"""Rows that a model must not learn from are never even read."""

import numpy as np
import pytest

from keras_selfish import config
from keras_selfish.data.rows import ComputedRows
from keras_selfish.data.splits import Split
from keras_selfish.tasks.base import Member
from keras_selfish.tasks.maps.task import MapTask

SPLIT = Split(train=np.arange(8, 16), fit=np.arange(4), held=np.arange(4, 8))


def watched(shape):
    read = set()

    def compute(rows):
        read.update(rows.tolist())
        return np.ones((len(rows), *shape), np.float32)

    return ComputedRows((16, *shape), compute), read


class Pupil:
    """Stands in for the trainer, and notes which rows each lesson reads."""

    def __init__(self, read):
        self.read, self.lessons = read, []

    def fit(self, lesson):
        earlier = set(self.read)
        self.read.clear()
        lesson.load(lesson.items, np.random.default_rng(0))
        self.lessons.append(set(self.read))
        self.read.update(earlier)

    def predict(self, x):
        return np.full((*x.shape[:3], 1), -9, np.float32)


def make_task(catalogue, recipe, x=None):
    return MapTask(catalogue([[(5, 5)], []] * 8, gold=8, x=x), config.resolve(recipe, {}, "maps"))


@pytest.mark.parametrize("recipe", ["default", "paper", "demo", "paper-gpu"])
def test_the_primary_never_reads_held_out_gold(catalogue, recipe):
    x, read = watched((24, 24, 2))
    make_task(catalogue, recipe, x).train_primary(Pupil(read), SPLIT, None, np.random.default_rng(0))
    assert read >= {0, 1, 2, 3, 8, 10, 12, 14}
    assert not read & {4, 5, 6, 7}


def test_the_default_does_not_learn_from_blank_labels_outside_gold(catalogue):
    x, read = watched((24, 24, 2))
    pupil = Pupil(read)
    make_task(catalogue, "default", x).train_primary(pupil, SPLIT, None, np.random.default_rng(0))
    assert pupil.lessons[0] == {0, 1, 2, 3, 8, 10, 12, 14}


@pytest.mark.parametrize("recipe", ["default", "paper"])
def test_e2l_learns_from_clean_and_blanked_held_out_gold_and_only_the_chosen_part(catalogue, recipe):
    task, rng = make_task(catalogue, recipe), np.random.default_rng(0)
    examples = task.gold_examples(Member(SPLIT, {}), rng)
    assert examples.rows.tolist() == [4, 5, 6, 7, 4, 6]
    assert examples.targets[np.arange(6)].max(axis=(1, 2, 3)).tolist() == [1, 0, 1, 0, 0, 0]
    inputs, read = watched((24, 24, 3))
    lesson = task.e2l_lesson(examples, inputs, np.array([0, 4]))
    _, targets = lesson.load(lesson.items, rng)
    assert read == {0, 4}
    assert (targets[..., 0].max(axis=(1, 2)) == 1).all()
