"""The independent answer: the paper's per-sample loop, in plain eager Keras."""

import keras
import numpy as np
import tensorflow as tf


def train_step(model, loss, optimizer, x, y, variables=None, l2=0.0):
    variables = variables or model.trainable_variables
    with tf.GradientTape() as tape:
        value = tf.reduce_mean(keras.losses.get(loss)(tf.constant(y), model(x, training=False))) + sum(model.losses)
    gradients = tape.gradient(value, variables)
    optimizer.apply([tf.convert_to_tensor(g) + l2 * v for g, v in zip(gradients, variables, strict=True)], variables)


def warm_up(model, loss, optimizer, x, y, steps=2):
    for _ in range(steps):
        train_step(model, loss, optimizer, x, y)


def plain_cubes(model, loss, optimizer, x, y, steps, support=None, groups=None, variables=None):
    """Builds the optimizers, and leaves all values as it found them."""
    optimizers = [optimizer, *([support.optimizer] if support else [])]
    for each in optimizers:
        if not each.built:
            each.build(model.trainable_variables)
    state = [*model.weights, *(slot for each in optimizers for slot in each.variables)]
    start = [variable.numpy() for variable in state]
    cubes = []
    for row in range(len(x)):
        sample, label = x[row : row + 1], y[row : row + 1]
        frames = [model(sample)[0]]
        if support:
            batch = support.batches[support.assign(x, groups)[row]]
            for _ in range(support.steps):
                train_step(model, loss, support.optimizer, *batch, variables, support.l2)
                frames.append(model(sample)[0])
        for _ in range(steps):
            train_step(model, loss, optimizer, sample, label, variables)
            frames.append(model(sample)[0])
        cubes.append(frames)
        for variable, value in zip(state, start, strict=True):
            variable.assign(value)
    return np.array(cubes)
