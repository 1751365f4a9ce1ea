import logging
import os
import re
import shutil
import subprocess
import sys

import keras
import numpy as np
import pytest
import tensorflow as tf

from keras_selfish import backend
from keras_selfish.errors import InputError, SelfishError
from keras_selfish.evolve.evolver import Evolver
from keras_selfish.settings import Training
from keras_selfish.tasks.training import Trainer

A_SCRIPT = """
from keras_selfish import Evolver
import keras, numpy as np
for width in range(1, 4):
    model = keras.Sequential([keras.Input((2,)), keras.layers.Dense(width)])
    Evolver(model, "mse", "sgd", 1).evolve(np.ones((1, 2)), np.ones((1, width)))
"""


def python(script, **settings):
    environment = {name: value for name, value in os.environ.items() if not name.startswith("TF_")} | settings
    return subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True, text=True, check=False)


def test_a_script_hears_nothing_from_tensorflow():
    done = python(A_SCRIPT)
    assert (done.returncode, [line for line in done.stderr.splitlines() if not line.startswith("Evolving")]) == (0, [])


def test_another_backend_gets_a_one_line_cause():
    cause = python(A_SCRIPT, KERAS_BACKEND="jax").stderr.splitlines()[-1]
    assert "InputError" in cause and "not jax: set KERAS_BACKEND=tensorflow" in cause


def test_channels_first_gets_a_one_line_cause(request):
    request.addfinalizer(lambda: keras.config.set_image_data_format("channels_last"))
    keras.config.set_image_data_format("channels_first")
    with pytest.raises(InputError, match=r"keras.config.set_image_data_format\('channels_last'\)"):
        backend.begin_run()


@pytest.mark.parametrize(
    ("gpus", "driver", "told"),
    [(["L4"], True, r"GPU \(L4\)\.$"), ([], True, r"CPU .*install keras-selfish\[gpu\]"), ([], False, r"cores?\)\.$")],
)
def test_a_run_names_its_device(gpus, driver, told, monkeypatch, caplog):
    monkeypatch.setattr(backend, "gpus", lambda: gpus)
    monkeypatch.setattr(shutil, "which", lambda _: driver)
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    with caplog.at_level(logging.INFO, "keras_selfish"):
        backend.begin_run()
    assert re.search(told, caplog.messages[-1])


def test_running_out_of_memory_names_the_setting_to_lower():
    def greedy(x):  # TensorFlow's own allocator gives the same error, after waiting for 10 s
        return tf.ensure_shape(tf.numpy_function(lambda _: np.empty(2**50, "f"), [x], tf.float32), x.shape)

    model = keras.Sequential([keras.Input((1,)), keras.layers.Lambda(greedy, (1,)), keras.layers.Dense(1)])
    x = np.ones((1, 1), "f")
    with pytest.raises(SelfishError, match=r"^Out of memory.*batch_size \(now 7\)"):
        Trainer(model, keras.losses.mean_squared_error, Training(batch_size=7)).predict(x)
    with pytest.raises(SelfishError, match=r"^Out of memory.*memory_mb"):
        Evolver(model, "mse", "sgd").evolve(x, x)
