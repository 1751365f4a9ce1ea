"""Other ways to clean class labels, with our backbone, solver, augmentation, gold rows and CPU time."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import keras
import numpy as np

from benchmarks.class_scores import Judge
from keras_selfish import files
from keras_selfish.data.rows import ComputedRows
from keras_selfish.runs.folder import Run, open_run
from keras_selfish.tasks.classes.augment import jitter
from keras_selfish.tasks.classes.primary import default_model
from keras_selfish.tasks.classes.recipe import cross_entropy
from keras_selfish.tasks.training import Batch, Lesson, Trainer

CLEANLAB_FOLDS = 3
TIMING_STEPS = 30
MOST_PASSES = 300  # over the same rows; only a small gold set gets there


class Contest:
    """One data set, and the means to train on it for a given time."""

    def __init__(self, run: Run) -> None:
        self.data, self.config = run.data_of(run.rounds[0]), run.config
        self.given, self.classes = self.data.labels.given, len(self.data.labels.names)
        self.mirror = bool(files.read_arrays(run.folder / "round-1/super-epoch-01/primary-1/notes.npz")["mirror"])
        self.gold, self.doubted = np.flatnonzero(self.data.gold), np.flatnonzero(~self.data.gold)
        self.everything = np.arange(len(self.data))

    def trainer(self, seed: int) -> Trainer:
        keras.utils.set_random_seed(seed)
        model = default_model(self.data.x.shape[1:], self.classes, self.config.model)
        return Trainer(model, cross_entropy, self.config.train)

    def load(self, rows: np.ndarray, rng: np.random.Generator) -> Batch:
        return jitter(self.data.x[rows], self.mirror, rng), np.eye(self.classes, dtype="f")[self.given[rows]]

    def trained(self, rows: np.ndarray, cpu_seconds: float, seed: int = 0) -> Trainer:
        trainer, size = self.trainer(seed), self.config.train.batch_size
        trial = Lesson("timing", np.resize(rows, TIMING_STEPS * size), self.load, 1)
        steps = steps_within(cpu_seconds, lambda: trainer.fit(trial))
        trainer.begin(None, "Peer", seed)
        items = np.resize(np.random.default_rng(seed).permutation(rows), min(steps * size, MOST_PASSES * len(rows)))
        trainer.fit(Lesson("training", items, self.load, 1))
        return trainer

    def predict(self, trainer: Trainer, rows: np.ndarray) -> np.ndarray:
        """Averaged with the mirror image wherever ours is."""
        mirrored = ComputedRows(self.data.x.shape, lambda chosen: self.data.x[chosen][:, :, ::-1])
        return np.mean([trainer.predict(x, rows) for x in [self.data.x, *[mirrored] * self.mirror]], axis=0)


def steps_within(cpu_seconds: float, trial: Callable[[], object]) -> int:
    trial()  # traces
    start = time.process_time()
    trial()
    return max(1, int(cpu_seconds / (time.process_time() - start) * TIMING_STEPS))


def primary_alone(contest: Contest, cpu_seconds: float) -> list[np.ndarray]:
    return [contest.predict(contest.trained(contest.everything, cpu_seconds), contest.everything).argmax(axis=1)]


def gold_only(contest: Contest, cpu_seconds: float) -> list[np.ndarray]:
    return [contest.predict(contest.trained(contest.gold, cpu_seconds), contest.everything).argmax(axis=1)]


def cleanlab(contest: Contest, cpu_seconds: float) -> list[np.ndarray]:
    """Out-of-fold predictions, with gold added to every fold. They replace the flagged labels, or all."""
    from cleanlab.filter import find_label_issues

    doubted, given = contest.doubted, contest.given
    probabilities = np.eye(contest.classes)[given]
    for fold, unseen in enumerate(np.array_split(np.random.default_rng(0).permutation(doubted), CLEANLAB_FOLDS)):
        trainer = contest.trained(np.setdiff1d(contest.everything, unseen), cpu_seconds / CLEANLAB_FOLDS, fold)
        probabilities[unseen] = contest.predict(trainer, unseen)
    flagged = np.zeros(len(given), bool)
    flagged[doubted] = find_label_issues(given[doubted], probabilities[doubted], n_jobs=1)
    return [np.where(flagged, probabilities.argmax(axis=1), given), probabilities.argmax(axis=1)]


def co_teaching(contest: Contest, cpu_seconds: float, noise_rate: float) -> list[np.ndarray]:
    """Han et al. 2018: each of two networks trains on the rows that the other finds easiest. It is told the rate."""
    import tensorflow as tf

    pair, settings = [contest.trainer(0), contest.trainer(1)], contest.config.train

    @tf.function
    def step(x: tf.Tensor, y: tf.Tensor, gold: tf.Tensor, drop: tf.Tensor, rate: tf.Tensor) -> None:
        with tf.GradientTape(persistent=True) as tape:
            losses = [cross_entropy(y, trainer.model(x, training=True)) for trainer in pair]
            kept = len(x) - tf.cast(drop * tf.reduce_sum(1 - gold), tf.int32)
            easiest = [tf.argsort(loss * (1 - gold) - gold)[:kept] for loss in losses]
            taught = [tf.reduce_mean(tf.gather(loss, rows)) for loss, rows in zip(losses, easiest[::-1], strict=True)]
        for trainer, loss in zip(pair, taught, strict=True):
            weights = trainer.model.trainable_variables
            trainer.optimizer.learning_rate.assign(rate)
            trainer.optimizer.apply(tape.gradient(loss, weights), weights)

    def train(steps: int) -> None:
        rng = np.random.default_rng(0)
        for trainer in pair:
            trainer.begin(None, "Co-teaching")
        for share in (np.arange(steps) + 0.5) / steps:
            rows = rng.integers(len(contest.data), size=settings.batch_size)
            drop = noise_rate * min(1, share / 0.25)
            rate = settings.learning_rate * min(share / 0.05, 0.5 + 0.5 * np.cos(np.pi * share))
            arguments = (*contest.load(rows, rng), contest.data.gold[rows], drop, rate)
            step(*(tf.constant(np.asarray(argument, np.float32)) for argument in arguments))

    train(steps_within(cpu_seconds, lambda: train(TIMING_STEPS)))
    return [sum(contest.predict(trainer, contest.everything) for trainer in pair).argmax(axis=1)]


def score_peer(name: str, our_run: Path, judge: Judge, cpu_seconds: float) -> dict[str, Any]:
    """Where a peer has two ways to give labels, it gets the one that truth shows to be better."""
    with open_run(our_run, create=False) as run:
        contest, start = Contest(run), time.process_time()
        if name == "co-teaching":
            answers = co_teaching(contest, cpu_seconds, judge.noise_rate)
        else:
            peer = {"primary-alone": primary_alone, "gold-only": gold_only, "cleanlab": cleanlab}[name]
            answers = peer(contest, cpu_seconds)
    best = max(map(judge.score, answers), key=lambda score: score["clean"])
    return {**best, "cpu_seconds": time.process_time() - start}
