"""Leaks, tracing and stopping."""

from types import SimpleNamespace

import numpy as np
import pytest
from blobs import QUICK, blobs
from tensorflow.python.framework import func_graph

from keras_selfish.loop.closed import Loop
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


@pytest.mark.parametrize(("config", "folds"), [("default", 1), ("default", 2), ("paper", 1)])
def test_no_model_trains_on_the_gold_that_it_is_judged_on(config, folds, open_loop, monkeypatch):
    lessons, fit = [], Trainer.fit

    def spy(trainer, lesson):
        lessons.append((trainer._folder.name, lesson.items))
        fit(trainer, lesson)

    monkeypatch.setattr(Trainer, "fit", spy)
    loop = open_loop({"gold.folds": folds, "support.steps": 2, "support.batch_size": 4}, config)
    epoch, groups = loop.super_epoch(2), loop.task.data.groups
    rows = epoch.outcome.held_out.examples.rows
    for index, split in enumerate(loop.splits):
        seen = np.concatenate([items for name, items in lessons if name == f"primary-{index + 1}"])
        assert len(seen) and not set(groups[seen]) & set(groups[split.held])
    assert set(rows) == {row for split in loop.splits for row in split.held}
    for fold, unseen in enumerate(epoch._e2l_folds):
        seen = np.concatenate([items for name, items in lessons if name == str(fold)])
        assert len(seen) and not set(groups[rows[seen]]) & set(groups[rows[unseen]])


def test_nothing_is_traced_again_in_a_later_super_epoch(open_loop, monkeypatch):
    traced, trace = [], func_graph.func_graph_from_py_func
    monkeypatch.setattr(func_graph, "func_graph_from_py_func", lambda *a, **k: traced.append(a[0]) or trace(*a, **k))
    loop = open_loop({"support.steps": 2})
    assert loop.super_epoch(1).outcome.number == 1
    assert traced
    traced.clear()
    assert loop.super_epoch(3).outcome.number == 3
    assert traced == []


def test_evolution_starts_from_the_slots_of_training(open_loop):
    loop = open_loop({"train.optimizer": "adam", "evolve.optimizer": "adam"})
    loop.super_epoch(1).evolve_gold(0)
    trained, evolving = loop.networks.primary.optimizer, loop.networks.evolver.optimizer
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
        outcome = SimpleNamespace(assessment=assessment, train=rows, outputs=outputs)
        loop._super_epochs.append(SimpleNamespace(number=number, assessment=assessment, outcome=outcome, finished=True))
    history = loop.run_all()
    assert (len(history), loop.kept(history).number) == (ran, kept)
