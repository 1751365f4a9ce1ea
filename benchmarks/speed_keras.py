"""The speed benchmark's Keras side: the work, the Evolver, and the paper's literal loop."""

import time

import keras
import numpy as np

from benchmarks import speed_work as recipe
from benchmarks.speed_work import Timing, Work, measure
from keras_selfish.evolve.evolver import Evolver
from keras_selfish.evolve.support import Support
from keras_selfish.models.lenet import lenet
from keras_selfish.models.transinet import transinet

LOSSES = {"lenet": "sparse_categorical_crossentropy", "transinet": "mae"}


def make_work(name: str, optimizer: str, steps: int, samples: int) -> Work:
    """Random images and labels: no contender's time depends on what they show."""
    keras.utils.set_random_seed(0)
    rng, model = np.random.default_rng(0), _model(name)
    spare = recipe.SUPPORT_BATCH * recipe.SUPPORT_POOL
    x = rng.random((spare + samples, *model.input_shape[1:]), np.float32)
    y = rng.integers(0, 10, len(x)) if name == "lenet" else rng.random((*x.shape[:3], 1), np.float32)
    clean = x[:spare], y[:spare]
    model.compile(_optimizer(optimizer), LOSSES[name], jit_compile=False, run_eagerly=True)
    for _ in range(recipe.WARM_STEPS):
        model.train_on_batch(*clean)
    names, held = _names(model), [slot.numpy() for slot in model.optimizer.variables[2:]]
    slots = [dict(zip(names, held[kind::2], strict=True)) for kind in range(2)] if held else []
    weights = dict(zip(names, model.get_weights(), strict=True))
    support = _support(clean, _optimizer("adam"))
    x, y = x[spare:], y[spare:]
    return Work(name, optimizer, steps, x, y, weights, slots, clean, support.batches, support.assign(x))


def time_evolver(work: Work, rows: np.ndarray, repeats: int) -> Timing:
    model, selfish, supporting = _restore(work)
    began = time.perf_counter()
    evolver = Evolver(model, LOSSES[work.model], selfish, work.steps)

    def evolve(rows: np.ndarray) -> np.ndarray:
        if work.model == "transinet":  # the first call draws other batches, so the timed one pays for its trajectories
            evolver.support = _support(work.clean, supporting, seed=int(len(rows) == 1))
        return evolver.evolve(work.x[rows], work.y[rows])

    return measure(evolve, rows, repeats, began)


def time_literal_loop(work: Work, rows: np.ndarray, repeats: int) -> Timing:
    """For each sample: restore the state, then `train_on_batch` and `predict_on_batch` at every step of both phases."""
    model, selfish, supporting = _restore(work)
    began = time.perf_counter()
    model.compile(selfish, LOSSES[work.model], jit_compile=False)
    decayed = DecayedModel(model.inputs, model.outputs[0])
    decayed.compile(supporting, LOSSES[work.model], jit_compile=False)
    start = [(variable, variable.numpy()) for variable in (*model.weights, *selfish.variables, *supporting.variables)]

    def evolve_one(row: int) -> list[np.ndarray]:
        for variable, value in start:
            variable.assign(value)
        x, y = work.x[row : row + 1], work.y[row : row + 1]
        frames = [model.predict_on_batch(x)[0]]
        for _ in range(recipe.SUPPORT_STEPS if work.model == "transinet" else 0):
            decayed.train_on_batch(*work.batches[work.batch_of[row]])
            frames.append(model.predict_on_batch(x)[0])
        for _ in range(work.steps):
            model.train_on_batch(x, y)
            frames.append(model.predict_on_batch(x)[0])
        return frames

    return measure(lambda rows: np.array([evolve_one(row) for row in rows]), rows, repeats, began)


class DecayedModel(keras.Model):
    """The same layers, with coupled weight decay."""

    def compute_loss(self, *args, **kwargs):
        squares = sum(keras.ops.sum(keras.ops.square(weight)) for weight in self.trainable_weights)
        return super().compute_loss(*args, **kwargs) + recipe.SUPPORT_L2 / 2 * squares


def _restore(work: Work) -> tuple[keras.Model, keras.Optimizer, keras.Optimizer]:
    model = _model(work.model)
    names = _names(model)
    model.set_weights([work.weights[name] for name in names])
    optimizers = _optimizer(work.optimizer), keras.optimizers.Adam(recipe.ADAM_RATE, beta_1=recipe.SUPPORT_BETA_1)
    for optimizer in optimizers:
        optimizer.build(model.trainable_variables)
        head = [np.array(recipe.WARM_STEPS), optimizer.learning_rate.numpy()]
        optimizer.set_weights([*head, *(slot[name] for name in names for slot in work.slots)])
    return model, *optimizers


def _support(clean: tuple[np.ndarray, np.ndarray], optimizer: keras.Optimizer, seed: int = 0) -> Support:
    sizes = recipe.SUPPORT_STEPS, recipe.SUPPORT_BATCH, recipe.SUPPORT_POOL
    return Support(*clean, optimizer, *sizes, l2=recipe.SUPPORT_L2, seed=seed)


def _model(name: str) -> keras.Model:
    return lenet() if name == "lenet" else transinet((64, 64, 2), width=16)


def _optimizer(name: str) -> keras.Optimizer:
    return keras.optimizers.Adam(recipe.ADAM_RATE) if name == "adam" else keras.optimizers.SGD(recipe.SGD_RATE)


def _names(model: keras.Model) -> list[str]:
    return ["/".join(weight.path.split("/")[-2:]) for weight in model.weights]
