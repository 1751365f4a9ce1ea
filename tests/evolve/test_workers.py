import os
import signal
import subprocess
import sys

import keras
import numpy as np
import psutil
import pytest
from evolve.plain_keras import warm_up

from keras_selfish import console
from keras_selfish.errors import DivergedError, InputError, SelfishError
from keras_selfish.evolve.cluster import Actors, divide_devices
from keras_selfish.evolve.evolver import Evolver
from keras_selfish.evolve.support import Support
from keras_selfish.evolve.workers import open_workers

# Its workers would start with another backend, and Ray counts a GPU that TensorFlow cannot use.
HOLD_A_CLUSTER = """
import os
from keras_selfish import backend
from keras_selfish.evolve.cluster import connect
os.environ.update(KERAS_BACKEND="jax", TF_ENABLE_ONEDNN_OPTS="0", CUDA_VISIBLE_DEVICES="99")
backend.gpus = lambda: ["pretended"]
with connect(None, workers=2) as ray:
    print(ray.get_runtime_context().gcs_address, flush=True)
    input()
"""


@pytest.fixture
def job():
    class Halve(keras.Layer):
        def call(self, x):
            return x / 2

    keras.utils.set_random_seed(0)
    rng = np.random.default_rng(0)
    x, y, groups = rng.normal(size=(40, 4)).astype("f"), rng.integers(0, 3, 40), np.arange(40) // 2
    model = keras.Sequential([keras.Input((4,)), Halve(), keras.layers.Dense(3, "softmax")])
    optimizer = keras.optimizers.Adam(0.05)
    warm_up(model, "sparse_categorical_crossentropy", optimizer, x, y)
    support = Support(x, y, keras.optimizers.SGD(0.1), steps=2, batch_size=4, pool=2, groups=groups)
    evolver = Evolver(model, "sparse_categorical_crossentropy", optimizer, 3, support=support)
    return evolver, [(x[i : i + 4], y[i : i + 4], groups[i : i + 4]) for i in range(0, 40, 4)]


@pytest.fixture
def cluster():
    pytest.importorskip("ray")
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", HOLD_A_CLUSTER], **pipes) as head:
        yield head.stdout.readline().strip(), psutil.Process(head.pid)
        head.communicate("\n")


def test_a_cluster_gives_the_single_process_cubes_even_when_a_worker_is_killed(job, cluster, monkeypatch):
    (evolver, shards), (address, head) = job, cluster
    assert address.startswith("127.0.0.1:")
    read = []

    def lazily():
        for shard in shards:
            read.append(shard)
            yield shard

    with console.collect_warnings() as warnings, open_workers(evolver, workers=2, ray_address=address) as workers:
        assert "cannot use the GPUs that Ray counts" in warnings[0]
        stream = workers.map(lazily())
        cubes = [next(stream), next(stream)]
        assert len(read) <= 5
        processes = head.children(recursive=True)
        assert not any("dashboard.py" in " ".join(process.cmdline()) for process in processes)
        actors = [process for process in processes if "".join(process.cmdline()).startswith("ray::Actor")]
        assert len(actors) == 2
        os.kill(actors[0].pid, signal.SIGKILL)
        cubes += stream
        np.testing.assert_array_equal(cubes, [evolver.evolve(*shard) for shard in shards])

        warm_up(evolver.model, evolver.loss, evolver.optimizer, *shards[0][:2])
        evolver.support = Support(*shards[5][:2], keras.optimizers.SGD(0.2), steps=2, pool=2)
        np.testing.assert_array_equal(list(workers.map(shards[:2])), [evolver.evolve(*shard) for shard in shards[:2]])

        with pytest.raises(DivergedError, match=r"^cannot evolve row 0"):
            list(workers.map([(np.full((1, 4), np.nan), [0], None)]))

        monkeypatch.setattr(Actors, "_gpus_work", lambda _: False)
        for name in ("NOTICE_SECONDS", "PATIENCE_SECONDS"):
            monkeypatch.setattr(f"keras_selfish.evolve.cluster.{name}", 0.1)
        with pytest.raises(SelfishError, match="cluster is busy"), open_workers(evolver, 1, address):
            pass


def test_only_workers_need_ray(job, monkeypatch):
    evolver, shards = job
    monkeypatch.setitem(sys.modules, "ray", None)
    with open_workers(evolver) as workers:
        assert [cubes.shape for cubes in workers.map(iter(shards[:2]))] == [(4, 6, 3)] * 2
    with pytest.raises(InputError, match=r"pip install ray"), open_workers(evolver, workers=1):
        pass


def test_each_worker_gets_a_gpu_or_an_equal_share_of_cores():
    assert divide_devices([{"CPU": 8, "GPU": 2}, {"CPU": 8, "GPU": 4}], 0) == (6, {"num_gpus": 1, "num_cpus": 0})
    assert divide_devices([{"CPU": 8}, {"CPU": 8}, {"memory": 1}], 0) == (2, {"num_cpus": 8})
    assert divide_devices([{"CPU": 8}, {"CPU": 8}], 3) == (3, {"num_cpus": 4})
    with pytest.raises(InputError, match="has 2 GPUs"):
        divide_devices([{"CPU": 8, "GPU": 2}], 3)
