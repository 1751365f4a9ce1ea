"""Starting TensorFlow."""

import os
import platform
import sys
import tempfile


def prefer_onednn() -> None:
    """TensorFlow leaves these kernels off on some x86 processors, where they train twice as fast.

    Once it is loaded the choice is made, and worker processes must make the same one.
    """
    if "tensorflow" not in sys.modules and platform.machine() == "x86_64" and sys.platform == "linux":
        os.environ.setdefault("TF_ENABLE_ONEDNN_OPTS", "1")


def start_quietly() -> None:
    """Import Keras without TensorFlow's start-up noise. What it printed is shown only if the import fails."""
    os.environ["KERAS_BACKEND"] = "tensorflow"
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    os.environ.setdefault("TF_FORCE_GPU_ALLOW_GROWTH", "true")
    os.environ.setdefault("TF_OVERRIDE_GLOBAL_THREADPOOL", "true")  # lets the evolver run one stream per core
    sys.stderr.flush()
    # Some of the noise comes from C++ before any log level is read, so only the descriptor can catch it.
    terminal = os.dup(2)
    with tempfile.TemporaryFile() as noise:
        os.dup2(noise.fileno(), 2)
        try:
            import keras  # noqa: F401
            import tensorflow as tf

            tf.get_logger().setLevel("ERROR")
            if tf.config.list_physical_devices("GPU"):
                tf.config.experimental.enable_op_determinism()  # a resumed run must equal an undisturbed one
            _spend_xla_notices()
        except Exception:
            noise.seek(0)
            os.write(terminal, noise.read())
            raise
        finally:
            os.dup2(terminal, 2)
            os.close(terminal)


def _spend_xla_notices() -> None:
    """XLA announces its first compilation whatever the log level."""
    import tensorflow as tf

    tf.function(tf.negative, jit_compile=True, autograph=False)(tf.zeros(1))
