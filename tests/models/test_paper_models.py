import subprocess
import sys

import keras
import numpy as np
import pytest

from keras_selfish.errors import InputError
from keras_selfish.models.lenet import lenet
from keras_selfish.models.transinet import transinet

LOAD = """
import sys, keras, numpy
for path in sys.argv[1:]:
    model = keras.saving.load_model(path, safe_mode=True)
    numpy.save(path + ".npy", model(numpy.ones((1, *model.input_shape[1:]))))
"""


def test_parameter_counts_are_the_published_ones():
    assert lenet().count_params() == 431_080
    assert transinet((64, 64, 2), width=16).count_params() == 2_431_757


def test_the_published_width_has_the_published_count():
    with keras.StatelessScope(initialize_variables=False):  # shapes alone, without 600 MB of values
        assert transinet((256, 256, 2), width=128).count_params() == 154_899_317


@pytest.mark.parametrize(("shape", "width", "depth"), [((13, 21, 3), 1, 2), ((5, 8, 61), 2, 3)])
def test_transinet_keeps_any_image_size(shape, width, depth):
    assert transinet(shape, width, depth, outputs=2)(np.ones((1, *shape))).shape == (1, *shape[:2], 2)


def test_both_load_in_safe_mode_in_a_fresh_process(tmp_path):
    models = {tmp_path / "a.keras": lenet((16, 18, 3), 4), tmp_path / "b.keras": transinet((9, 6, 2), 2, 2)}
    for path, model in models.items():
        model.save(path)
    subprocess.run([sys.executable, "-c", LOAD, *models], check=True)
    for path, model in models.items():
        np.testing.assert_allclose(np.load(f"{path}.npy"), model(np.ones((1, *model.input_shape[1:]))), atol=1e-6)


@pytest.mark.parametrize(
    "build",
    [lambda: lenet((8, 8, 1)), lambda: lenet((784,)), lambda: transinet((8, 8)), lambda: transinet((8, 8, 1), depth=7)],
)
def test_unusable_sizes_are_refused(build):
    with pytest.raises(InputError, match="got"):
        build()
