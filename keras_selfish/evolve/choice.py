"""Which engine suits a model and its optimizer."""

import tensorflow as tf
from keras.optimizers import SGD, Optimizer

from keras_selfish.errors import InputError
from keras_selfish.evolve import internals
from keras_selfish.evolve.engine import Engine
from keras_selfish.evolve.fast.engine import FastEngine
from keras_selfish.evolve.fast.graph import Graph, UnknownModelError
from keras_selfish.evolve.fast.known import check_tail
from keras_selfish.evolve.fast.rules import why_no_rule
from keras_selfish.evolve.general import GeneralEngine
from keras_selfish.evolve.learner import Learner

ENGINES = ("auto", "low-rank", "fused", "general")
FAST_ENGINE_REFUSALS = UnknownModelError, internals.MovedNameError


def choose_engine(wanted: str, learner: Learner, optimizer: Optimizer) -> tuple[str, str | None]:
    """The engine's name and, if it is a fallback, the reason."""
    if wanted not in ENGINES:
        raise InputError(f"engine must be one of {', '.join(ENGINES)}; got {wanted!r}")
    if wanted == "general":
        return wanted, None
    obstacle = why_no_rule(optimizer, learner.variables)
    try:
        internals.check_silent_names()
        check_tail(Graph(learner))
    except FAST_ENGINE_REFUSALS as error:
        obstacle = str(error)
    is_sgd = type(optimizer) is SGD
    if wanted == "low-rank" and not is_sgd:
        obstacle = "it needs SGD"
    if obstacle:
        return fall_back(wanted, obstacle)
    return wanted if wanted != "auto" else "low-rank" if is_sgd else "fused", None


def fall_back(wanted: str, obstacle: str) -> tuple[str, str]:
    if wanted != "auto":
        raise InputError(f"the {wanted} engine cannot be used, because {obstacle}; leave engine at 'auto'")
    return "general", obstacle


def make_engine(
    name: str, learner: Learner, optimizer: Optimizer, steps: int, sample: tf.TensorSpec, budget: int
) -> Engine:
    if name == "general":
        return GeneralEngine(learner, optimizer, steps, sample)
    return FastEngine(learner, optimizer, steps, sample, budget, low_rank=name == "low-rank")
