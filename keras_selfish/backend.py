"""Starting TensorFlow, and the devices that it finds.

A command owns its process and sets all that it needs. As a library we change nothing that the user may have chosen.
"""

import functools
import logging
import os
import platform
import re
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from typing import Any

from keras_selfish.errors import InputError, SelfishError

# How lines of TensorFlow's C++ logs begin.
_LOG_LINE = re.compile(
    rb"[IWE]\d{4} |\d{4}-\d\d-\d\d [\d:.]+: [IWE] "
    rb"|WARNING: All log messages|To enable the following|Skipping registering"
)
_OWN_PROCESS = ContextVar("own_process", default=False)
_NO_MEMORY = re.compile("out.of.memory|Dst tensor is not initialized|ALLOC_FAILED", re.IGNORECASE)


def prefer_onednn() -> None:
    """TensorFlow leaves these kernels off on some x86 processors, where they train twice as fast.

    Once it is loaded the choice is made, and worker processes must make the same one. `models.onednn` steers round
    the cases in which they are slow.
    """
    if "tensorflow" not in sys.modules and platform.machine() == "x86_64" and sys.platform == "linux":
        os.environ.setdefault("TF_ENABLE_ONEDNN_OPTS", "1")


def load() -> None:
    """Import Keras without TensorFlow's noise. No device starts yet, so the user can still configure them."""
    if "keras" not in sys.modules:
        _require_tensorflow(os.environ.get("KERAS_BACKEND") or "tensorflow")
    if "tensorflow" not in sys.modules:
        os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    os.environ.setdefault("TF_OVERRIDE_GLOBAL_THREADPOOL", "true")  # lets the evolver run one stream per core
    if not {"keras", "tensorflow"} <= sys.modules.keys():
        with _without_log_lines():
            import keras
            import tensorflow  # noqa: F401
    import keras

    _require_tensorflow(keras.config.backend())
    if _OWN_PROCESS.get():
        _configure()


@contextmanager
def own_process() -> Iterator[None]:
    """If TensorFlow is loaded within, it is set up as we need it, whatever `keras.json` says."""
    os.environ["KERAS_BACKEND"] = "tensorflow"
    os.environ.setdefault("TF_FORCE_GPU_ALLOW_GROWTH", "true")
    token = _OWN_PROCESS.set(True)
    try:
        yield
    finally:
        _OWN_PROCESS.reset(token)


def start_quietly() -> None:
    with own_process():
        load()


def _configure() -> None:
    import keras
    import tensorflow as tf

    keras.config.set_image_data_format("channels_last")
    keras.config.set_floatx("float32")
    tf.get_logger().setLevel("ERROR")
    if gpus():
        tf.config.experimental.enable_op_determinism()  # a resumed run must equal an undisturbed one


def require_settings() -> None:
    """Refuse global settings under which the built-in models would be wrong."""
    load()
    import keras

    for name, needed in (("image_data_format", "channels_last"), ("floatx", "float32")):
        if (found := getattr(keras.config, name)()) != needed:
            raise InputError(
                f"Keras's {name} is {found}, and a run needs {needed}: keras.config.set_{name}({needed!r})"
            )


def begin_run() -> None:
    """Start TensorFlow for a network, and say which device does the work."""
    from keras_selfish import console

    require_settings()
    if gpus():
        console.say(f"Running on the GPU ({gpus()[0]}).")
        return
    hidden = os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1")
    unused = shutil.which("nvidia-smi") and not hidden
    advice = " To use this machine's NVIDIA GPU, install keras-selfish[gpu]." if unused else ""
    console.say(f"Running on the CPU ({usable_cores()} core{'s' * (usable_cores() > 1)}).{advice}")


def gpus() -> list[str]:
    """The names of the GPUs that TensorFlow uses. This starts its devices."""
    return _start_devices()


def usable_cores() -> int:
    """Ray and batch schedulers state a process's share in OMP_NUM_THREADS."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    share = os.environ.get("OMP_NUM_THREADS", "")
    return max(1, min(cores, int(share))) if share.isdecimal() else cores


def single_core_session(graph: Any) -> Any:
    """It runs `graph` as it is. Unless told, a session would also take GPUs that the user has hidden."""
    import tensorflow as tf

    config = tf.compat.v1.ConfigProto(
        intra_op_parallelism_threads=1, inter_op_parallelism_threads=-1, device_count={"GPU": 0}
    )
    config.graph_options.rewrite_options.disable_meta_optimizer = True
    return tf.compat.v1.Session(graph=graph, config=config)


@contextmanager
def computing(if_memory_runs_out: str) -> Iterator[None]:
    """Run TensorFlow without its notices, and give advice in place of its dump when a device's memory runs out."""
    _start_devices()

    def is_error(record: logging.LogRecord) -> bool:
        return record.levelno >= logging.ERROR or _wants_logs()

    logger = logging.getLogger("tensorflow")
    logger.addFilter(is_error)
    try:
        yield
    except Exception as error:
        if is_out_of_memory(error):
            raise SelfishError(f"Out of {'GPU ' if gpus() else ''}memory. {if_memory_runs_out}") from error
        raise
    finally:
        logger.removeFilter(is_error)


def is_out_of_memory(error: BaseException) -> bool:
    """A failed copy to a GPU, or a failed start of its libraries, comes as an internal or unknown error."""
    tf: Any = sys.modules.get("tensorflow")
    if tf is None or not isinstance(error, tf.errors.OpError):
        return isinstance(error, MemoryError)
    return isinstance(error, tf.errors.ResourceExhaustedError) or bool(_NO_MEMORY.search(error.message))


def _require_tensorflow(backend: str) -> None:
    if backend != "tensorflow":
        raise InputError(
            f"keras-selfish needs Keras on TensorFlow, not {backend}: set KERAS_BACKEND=tensorflow before any import"
        )


@functools.cache
def _start_devices() -> list[str]:
    import tensorflow as tf

    with _without_log_lines():
        # XLA announces its first compilation whatever the log level, and TensorFlow 2.19 its first session.
        with tf.init_scope():
            tf.function(tf.negative, jit_compile=True, autograph=False)(tf.zeros(1))
        with tf.Graph().as_default() as graph, single_core_session(graph) as session:
            session.run(tf.zeros(1))
        details = map(tf.config.experimental.get_device_details, tf.config.get_visible_devices("GPU"))
        return [device.get("device_name", "unnamed") for device in details]


def _wants_logs() -> bool:
    return os.environ.get("TF_CPP_MIN_LOG_LEVEL") == "0"


@contextmanager
def _without_log_lines() -> Iterator[None]:
    """Some lines come from C++ before any log level is read, so only the descriptor can catch them.

    All else that is written meanwhile, as by another thread, is passed on afterwards; after a failure, everything is.
    """
    with ExitStack() as stack:
        try:
            caught = stack.enter_context(tempfile.TemporaryFile())
            terminal = stack.enter_context(os.fdopen(os.dup(2), "wb"))
        except OSError:  # there is no stderr, or nowhere to write
            terminal = None
        if terminal is None or _wants_logs():
            yield
            return
        os.dup2(caught.fileno(), 2)
        failed = True
        try:
            yield
            failed = False
        finally:
            os.dup2(terminal.fileno(), 2)
            caught.seek(0)
            terminal.writelines(line for line in caught if failed or not _LOG_LINE.match(line))
