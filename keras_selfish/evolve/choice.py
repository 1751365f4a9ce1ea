"""Which engine evolves a problem."""

import keras
import tensorflow as tf

from keras_selfish.evolve.engine import Engine
from keras_selfish.evolve.general import GeneralEngine
from keras_selfish.evolve.problem import Problem


def choose_engine(wanted: str, problem: Problem, optimizer: keras.optimizers.Optimizer) -> tuple[str, str]:
    return "general", ""


def make_engine(
    name: str, problem: Problem, optimizer: keras.optimizers.Optimizer, steps: int, sample: tf.TensorSpec, budget: int
) -> Engine:
    return GeneralEngine(problem, optimizer, steps)
