import ast
import re
import sys
from pathlib import Path

import keras
import numpy as np
import pytest
import tensorflow as tf
from evolve.plain_keras import plain_cubes

from keras_selfish import console
from keras_selfish.evolve import internals
from keras_selfish.evolve.evolver import Evolver
from keras_selfish.evolve.workers import InProcess, open_workers

PRIVATE_MODULE = re.compile(r"(keras\.src|tensorflow\.(python|core|compiler)|ray\._)")
PUBLIC = {"_fields", "_asdict", "_replace", "_make"}  # of named tuples
X = np.random.default_rng(0).normal(size=(2, 3, 3, 1)).astype("f")


def test_no_other_module_reaches_for_a_private_name():
    def is_private(node):
        if isinstance(node, ast.Attribute):
            is_own = ast.unparse(node.value) in ("self", "cls", "super()")
            return re.match("_[a-z]", node.attr) and not is_own and node.attr not in PUBLIC
        names = [getattr(node, part, None) for part in ("module", "name", "value")]
        return any(isinstance(name, str) and PRIVATE_MODULE.match(name) for name in names)

    def offends(path):
        text = path.read_text(encoding="utf-8")
        return re.search(r"import (keras|tensorflow|ray)\b|from (keras|tensorflow|ray)\b", text) and any(
            map(is_private, ast.walk(ast.parse(text)))
        )

    home = Path(internals.__file__)
    mends_keras_hub = home.parents[1] / "models" / "backbones" / "hub.py"  # for names that KerasHub itself imports
    assert set(filter(offends, home.parents[1].rglob("*.py"))) - {mends_keras_hub} == {home}


@pytest.mark.parametrize(
    "move",
    [
        lambda patch: patch.setitem(sys.modules, "tensorflow.compiler.tf2xla.python.xla", None),
        lambda patch: patch.delattr(tf.compat.v1.Session.__base__, "_make_callable_from_options"),
        lambda patch: patch.setitem(sys.modules, "keras.src.models.functional", None),
    ],
    ids=["xla", "session", "graph"],
)
def test_a_moved_name_costs_only_the_fast_engines(move):
    image = keras.Input((3, 3, 1))
    job = keras.Model(image, keras.layers.Conv2D(1, 3, padding="same")(image)), "mse", keras.optimizers.SGD(0.1)
    with pytest.MonkeyPatch.context() as patch:
        move(patch)
        evolver = Evolver(*job, 2)
        cubes = evolver.evolve(X, X)
    assert evolver.engine == "general"
    np.testing.assert_allclose(cubes, plain_cubes(*job, X, X, 2), atol=1e-5)


def test_ray_stays_off_if_it_cannot_be_kept_to_this_machine(monkeypatch):
    ray = pytest.importorskip("ray")
    monkeypatch.setattr(ray, "init", lambda **_: pytest.fail("Ray was started"))
    monkeypatch.delattr("ray._private.node.Node.start_api_server")
    with console.collect_warnings() as warnings, open_workers(None, workers=1) as workers:
        assert isinstance(workers, InProcess)
    assert "start_api_server" in warnings[0]
