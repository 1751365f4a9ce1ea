"""Real signals and real write failures, in real processes."""

import os
import signal
import subprocess
import sys

import pytest
from blobs import QUICK_FLAGS, write_blobs

pytestmark = pytest.mark.skipif(not hasattr(os, "fork"), reason="needs POSIX signals and fork")

# Importing TensorFlow takes longer than these runs, so one parent imports it and forks for each attempt. An attempt
# is struck when it is about to publish its n-th file, which is then whole but not yet in place.
DRIVER = """
import os, resource, signal, sys
import keras, keras_selfish.loop.publish
from keras_selfish.cli.main import main

def attempt(blow, count):
    def strike(event, arguments):
        nonlocal count
        if event == "os.rename" and (count := count - 1) == 0:
            if blow == "full":
                signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
                resource.setrlimit(resource.RLIMIT_FSIZE, (300, 300))
            else:
                os.kill(os.getpid(), getattr(signal, blow))
    signal.signal(signal.SIGINT, signal.default_int_handler)
    sys.addaudithook(strike)
    try:
        main(sys.argv[2:])
    except SystemExit as end:
        sys.stdout.flush()
        os._exit(end.code)

for plan in sys.argv[1].split():
    blow, count = plan.split(":")
    child = os.fork() or attempt(blow, int(count))
    print("exit", os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), flush=True)
"""


def attempts(plan, folder, data):
    arguments = ["relabel", "--run", folder, "--data", data, "--super-epochs", "2", *QUICK_FLAGS]
    done = subprocess.run([sys.executable, "-c", DRIVER, plan, *arguments], capture_output=True, text=True, timeout=600)
    assert "Traceback" not in done.stderr, done.stderr
    return [int(line[5:]) for line in done.stdout.splitlines() if line.startswith("exit ")], done.stderr


def test_a_run_struck_at_many_points_ends_with_the_labels_of_an_undisturbed_one(tmp_path):
    data = write_blobs(tmp_path)
    assert attempts("none:0", tmp_path / "calm", data)[0] == [0]
    early = [("SIGKILL", 2), ("SIGKILL", 7), ("SIGKILL", 8), ("SIGKILL", 4)]
    blows = early + [("SIGKILL", 6), ("SIGINT", 5), ("full", 4), ("SIGKILL", 7)] * 3
    plan = " ".join(f"{blow}:{count}" for blow, count in blows)
    codes, errors = attempts(f"{plan} none:0", tmp_path / "struck", data)
    expected = {"SIGKILL": -signal.SIGKILL, "SIGINT": 130, "full": 1}
    assert codes == [*(expected[blow] for blow, _ in blows), 0], errors
    assert errors.count("The disk is full") == errors.count("Interrupted.") == 3
    assert (tmp_path / "struck" / "labels.csv").read_bytes() == (tmp_path / "calm" / "labels.csv").read_bytes()
    assert not list((tmp_path / "struck").rglob(".partial-*"))
