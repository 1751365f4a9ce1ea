"""Leaks, tracing and stopping."""

from types import SimpleNamespace

import numpy as np
import pytest
from blobs import QUICK, blobs
from tensorflow.python.framework import func_graph

from keras_selfish.loop import steps
from keras_selfish.loop.closed import Loop
from keras_selfish.loop.method import super_epoch
from keras_selfish.readers.arrays import from_arrays
from keras_selfish.runs.folder import open_run
from keras_selfish.tasks.training import Trainer


@pytest.fixture
def open_loop(tmp_path):
    def make(settings=(), config=None, name="run"):
        x, given, gold, _ = blobs()
        data = from_arrays(x, given, gold, groups=np.arange(len(x)) // 2)
        with open_run(tmp_path / name, data=data, config=config, overrides={**QUICK, **dict(settings)}) as run:
            return Loop(run)

    return make


def first_super_epochs(loop, count):
    outcome = None
    for number in range(1, count + 1):
        outcome = super_epoch(loop.recipe, loop.cache(number), outcome)
    return outcome


@pytest.mark.parametrize(("config", "folds"), [("default", 1), ("default", 2), ("paper", 1)])
def test_no_model_trains_on_the_gold_that_it_is_judged_on(config, folds, open_loop, monkeypatch):
    lessons, fit = [], Trainer.fit

    def spy(trainer, lesson):
        lessons.append((trainer._folder.name, lesson.items))
        fit(trainer, lesson)

    monkeypatch.setattr(Trainer, "fit", spy)
    loop = open_loop({"gold.folds": folds, "support.steps": 2, "support.batch_size": 4}, config)
    outcome, groups = first_super_epochs(loop, 2), loop.data.groups
    rows = outcome.held_out.examples.rows
    for index, split in enumerate(loop.recipe.splits):
        seen = np.concatenate([items for name, items in lessons if name == f"primary-{index + 1}"])
        assert len(seen) and not set(groups[seen]) & set(groups[split.held_out])
    assert set(rows) == {row for split in loop.recipe.splits for row in split.held_out}
    for fold, unseen in enumerate(steps.e2l_folds(loop.recipe, outcome.held_out.examples)):
        seen = np.concatenate([items for name, items in lessons if name == str(fold)])
        assert len(seen) and not set(groups[rows[seen]]) & set(groups[rows[unseen]])


def test_support_batches_take_no_held_out_gold_however_little_other_gold_there_is(open_loop):
    loop = open_loop({"train.epochs": 0})
    (member,) = steps.train(loop.recipe, loop.cache(1), None)
    assert len(member.split.trusted) < loop.config.support.pool * loop.config.support.batch_size
    assert set(member.state()["support/groups"]) == set(loop.data.groups[member.split.trusted])


def test_nothing_is_traced_again_in_a_later_super_epoch(open_loop, monkeypatch):
    traced, trace = [], func_graph.func_graph_from_py_func
    monkeypatch.setattr(func_graph, "func_graph_from_py_func", lambda *a, **k: traced.append(a[0]) or trace(*a, **k))
    loop = open_loop({"support.steps": 2})
    assert first_super_epochs(loop, 1).number == 1
    assert traced
    traced.clear()
    assert first_super_epochs(loop, 3).number == 3
    assert traced == []


def test_evolution_starts_from_the_slots_of_training(open_loop):
    loop = open_loop({"train.optimizer": "adam", "evolve.optimizer": "adam"})
    steps.evolve_gold(loop.recipe, loop.cache(1), steps.train(loop.recipe, loop.cache(1), None))
    trained, evolving = loop.recipe.primary.trainer.optimizer, loop.recipe.primary.evolver.optimizer
    assert int(evolving.iterations) == int(trained.iterations) > 0
    np.testing.assert_array_equal(evolving.variables[-1], trained.variables[-1])
    assert np.any(evolving.variables[-1])


@pytest.mark.parametrize(
    ("scores", "changing", "stop_early", "ran", "kept"),
    [
        ([0, 1, 0.5, 9], 0, True, 3, 2),
        ([0, 1, 0.5, 9], 50, True, 3, 2),
        ([0, 1, 0.99, 9], 1, True, 3, 3),
        ([0, 1, 0.99, 9], 50, True, 4, 4),
        ([0, 1, 1.01, 9], 50, True, 4, 4),
        ([0, 1, 2, 3], 0, True, 4, 4),
        ([0, 9, 1, 2], 0, False, 4, 2),
    ],
)
def test_the_loop_stops_when_it_no_longer_gains_and_keeps_its_best(scores, changing, stop_early, ran, kept, open_loop):
    loop = open_loop({"loop.super_epochs": 4, "loop.stop_early": stop_early, "loop.tolerance": 0.02})
    rows = np.arange(2000)
    for number, score in enumerate(scores, start=1):
        assessment = SimpleNamespace(score=score, summary="")
        outputs = np.eye(2)[(rows < changing) * (number % 2)]
        loop._outcomes.append(SimpleNamespace(number=number, assessment=assessment, doubted=rows, outputs=outputs))
        loop._caches.append(SimpleNamespace(finished=True))
    history = loop.run_all()
    assert (len(history), loop.kept(history).number) == (ran, kept)
