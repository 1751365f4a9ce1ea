import math
import os
import platform
import subprocess
import sys

import keras
import numpy as np
import pytest
import tensorflow as tf

from keras_selfish.models import onednn
from keras_selfish.models.classifiers import perceptron, small_cnn
from keras_selfish.models.lenet import lenet

pytestmark = pytest.mark.skipif(
    (sys.platform, platform.machine(), os.environ.get("TF_ENABLE_ONEDNN_OPTS")) != ("linux", "x86_64", "1"),
    reason="oneDNN is off",
)

EVERY_STAGE = """
import keras_selfish, keras, numpy as np
from keras_selfish.settings import Training
from keras_selfish.tasks.training import Lesson, Trainer

def job(side, rows, *first):
    layers = [*first, keras.layers.Conv2D(32, 3, padding="same"), keras.layers.Flatten(), keras.layers.Dense(1)]
    x = np.ones((rows, side, side, 8), "f")
    return keras.Sequential([keras.Input(x.shape[1:]), *layers]), x, np.ones((rows, 1), "f")

for model, x, y in job(64, 1), job(2, 1024), job(64, 16):
    trainer = Trainer(model, keras.losses.mean_squared_error, Training(batch_size=len(x), optimizer="sgd"))
    trainer.fit(Lesson("", np.arange(len(x)), lambda *_: (x, y), 1))
    trainer.predict(x)
model, x, y = job(64, 1, keras.layers.Lambda(lambda x: x + 1))
support = keras_selfish.Support(2 * x, y, "sgd", steps=1)
keras_selfish.Evolver(model, "mse", "sgd", 1, engine="general", support=support).evolve(x, y)
keras_selfish.Evolver(model, "mse", "sgd", 1, last_layers=1).evolve(x, y)
"""


def test_without_avx512_no_stage_runs_reference_code_and_large_batches_keep_onednn():
    environment = os.environ | {"ONEDNN_MAX_CPU_ISA": "AVX2", "ONEDNN_VERBOSE": "1"}
    log = subprocess.run(
        [sys.executable, "-c", EVERY_STAGE], env=environment, stdout=subprocess.PIPE, check=True
    ).stdout
    convolutions = [line for line in log.decode().splitlines() if ",convolution," in line]
    assert not [line for line in convolutions if ",ref" in line]
    assert any("backward_weights" in line and "mb16_" in line for line in convolutions)


def gradients_of(model):
    def gradients(x):
        with tf.GradientTape() as tape:
            loss = tf.reduce_sum(model(x) ** 2)
        return {"loss": loss, "slopes": tape.gradient(loss, model.trainable_variables)}

    return tf.function(gradients, autograph=False).get_concrete_function(tf.TensorSpec(model.input_shape))


def test_plain_kernels_give_the_same_values_and_see_new_weights(monkeypatch):
    monkeypatch.setattr(onednn, "fewest_rows", lambda graph: math.inf)
    model, x = lenet((16, 16, 1)), tf.random.stateless_normal((3, 16, 16, 1), (0, 0))
    traced = gradients_of(model)
    plain = onednn.on_best_kernels(traced)
    for _ in range(2):
        keras.tree.map_structure(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-5), plain(x), traced(x))
        model.set_weights([weight + 0.01 for weight in model.get_weights()])


def test_class_models_keep_onednn_at_their_batch_size():
    assert 1 < onednn.fewest_rows(gradients_of(lenet()).graph) < 32
    assert 1 < onednn.fewest_rows(gradients_of(small_cnn((32, 32, 3), 10)).graph) < 32
    assert onednn.fewest_rows(gradients_of(perceptron((8,), 2)).graph) == 0
