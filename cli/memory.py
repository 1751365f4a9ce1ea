"""Failing in words when memory runs out. Under `ulimit -v`, native libraries end the process without any."""

import errno
import os
import re
import resource
import signal
import sys

from keras_selfish.limits import size_text

_SYMPTOMS = re.compile("failed to map segment|can't start new thread|bad_alloc|cannot (allocate|map)|alloc.* failed")
_OUR_EXIT_CODES = (0, 1, 2, 130)
_CRASHES = (signal.SIGABRT, signal.SIGSEGV, signal.SIGBUS, signal.SIGILL, signal.SIGTRAP)
_M_ARENA_MAX, _PR_SET_PDEATHSIG = -8, 1


def advice() -> str:
    lower = "evolve.memory_mb, the batch sizes or the image size"
    if limit := _limit():
        return f"Out of memory: ulimit allows this process {size_text(limit)}. Raise that limit, or lower {lower}."
    return f"Out of memory. Lower {lower}."


def ran_out(error: BaseException) -> bool:
    if isinstance(error, MemoryError) or getattr(error, "errno", None) == errno.ENOMEM:
        return True
    return bool(_limit() and (isinstance(error, SystemError) or _SYMPTOMS.search(str(error))))


def watch() -> None:
    """Under a limit, return in a child process, while this one waits to explain a crash."""
    if sys.platform != "linux" or not _limit():
        return
    import ctypes

    libc, signals = ctypes.CDLL(None), {signal.SIGCHLD, signal.SIGINT, signal.SIGTERM}
    before = signal.pthread_sigmask(signal.SIG_BLOCK, signals)
    if not (child := os.fork()):
        signal.pthread_sigmask(signal.SIG_SETMASK, before)
        libc.prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
        # Each thread would else reserve 64 MiB of addresses, and Arrow a whole GiB.
        if hasattr(libc, "mallopt"):
            libc.mallopt(_M_ARENA_MAX, 1)
        os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
        return
    while not (ended := os.waitpid(child, os.WNOHANG))[0]:
        caught = signal.sigtimedwait(signals, 1)
        if caught and caught.si_signo != signal.SIGCHLD and caught.si_code <= 0:  # a terminal's reaches both
            os.kill(child, caught.si_signo)
    code = os.waitstatus_to_exitcode(ended[1])
    if -code in _CRASHES or (code > 0 and code not in _OUR_EXIT_CODES):
        print(f"Error: The command crashed, most likely for this reason. {advice()}", file=sys.stderr)
        code = 1
    sys.exit(code if code >= 0 else 128 - code)


def _limit() -> int:
    limits = (resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA))
    return min((limit for limit in limits if 0 < limit < 2**60), default=0)
