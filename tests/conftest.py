import gc
import os
import tarfile
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from keras_selfish.backend import prefer_onednn

gc.set_threshold(100_000, 50, 100)  # TensorFlow's graphs make each collection slow
prefer_onednn()  # as in the commands that tests start
os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
os.environ.setdefault("OMP_NUM_THREADS", "1")  # one stream compiles in half the time, and pytest has the other core
settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=40, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def embedding_cache(tmp_path_factory, monkeypatch):
    """Never the user's own."""
    monkeypatch.setenv("KERAS_SELFISH_CACHE", str(tmp_path_factory.getbasetemp() / "cache"))


@pytest.fixture(autouse=True)
def without_plots(request, monkeypatch):
    """They take a second for each run. The tests of the report's files and the tutorials draw them."""
    if request.path.name not in ("test_write.py", "test_tutorials.py", "test_released.py"):
        monkeypatch.setattr("keras_selfish.report.write.write_plots", lambda *_: [])


@pytest.fixture(scope="session")
def shared_data():
    folder = Path(os.environ.get("KERAS_SELFISH_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip(f"no real data in {folder}; set KERAS_SELFISH_DATA")
    return folder


@pytest.fixture
def telescope(tmp_path):
    from telescope import Telescope

    return Telescope(tmp_path)


@pytest.fixture
def forms(shared_data):
    return shared_data / "fits-forms"


@pytest.fixture
def stored_runs(tmp_path):
    """Small finished runs of format 1, `classes` and `transients`, beside the first one's `blobs.npz`."""
    with tarfile.open(Path(__file__).parent / "runs" / "format-1.tar.gz") as archive:
        archive.extractall(tmp_path / "stored", filter="data")
    return tmp_path / "stored"
