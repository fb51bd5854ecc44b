"""The processor's instruction set, and how many threads to use."""

import functools
import math
import numbers
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from threadpoolctl import ThreadpoolController

from fastblp._errors import SpecificationError
from fastblp.kernels import _binding

INSTRUCTION_SETS = _binding.instruction_sets()
_forked = False


def instruction_set() -> int:
    """The rank of the build to use: the fastest, unless ``FASTBLP_ISA`` names another."""
    name = os.environ.get("FASTBLP_ISA", "").strip().lower()
    if name and name not in INSTRUCTION_SETS:
        raise SpecificationError(f"FASTBLP_ISA is {name!r}, but this processor runs {', '.join(INSTRUCTION_SETS)}.")
    return INSTRUCTION_SETS.index(name) if name else 0


@functools.cache
def _quota() -> float:
    """The cores that a container may use, which can be far fewer than it sees."""
    for files in (["cpu.max"], ["cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"]):
        try:
            quota, period = (int(word) for name in files for word in Path("/sys/fs/cgroup", name).read_text().split())
        except (OSError, ValueError):
            continue
        if quota > 0:
            return math.ceil(quota / period)
    return math.inf


def check_threads(n_threads: int | None) -> None:
    whole = isinstance(n_threads, (int, numbers.Integral)) and not isinstance(n_threads, bool)
    if n_threads is not None and not (whole and n_threads >= 1):
        raise SpecificationError(f"n_threads must be a positive whole number or None, not {n_threads!r}.")


def count_threads(n_threads: int | None = None) -> int:
    """The threads that a call will really use."""
    check_threads(n_threads)
    # GCC's OpenMP runtime hangs in a child that was forked after it had started threads.
    if _forked or not _binding.has_openmp():
        return 1
    if n_threads is not None:
        return min(int(n_threads), 1024)
    asked = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    if asked.isdigit() and int(asked) > 0:
        return int(asked)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return int(min(cores, _quota()))


class _BlasHold:
    """BLAS's thread count is global, so calls from several Python threads share one limit, lifted by the last."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.holders = 0
        self.controller: ThreadpoolController | None = None
        self.limit: Any = None


_blas = _BlasHold()


@contextmanager
def serial_blas() -> Iterator[None]:
    """Hold BLAS to one thread: its idle threads would spin on our cores, and its sums would vary with their number."""
    with _blas.lock:
        if _blas.controller is None:
            import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that it is found)

            # An OpenMP build of BLAS shares our threads, and limiting it would limit us.
            everything = ThreadpoolController().select(user_api="blas")
            own = [info["filepath"] for info in everything.info() if info.get("threading_layer") != "openmp"]
            _blas.controller = everything.select(filepath=own)
        if _blas.holders == 0:
            _blas.limit = _blas.controller.limit(limits=1)
        _blas.holders += 1
    try:
        yield
    finally:
        with _blas.lock:
            _blas.holders -= 1
            if _blas.holders == 0:
                _blas.limit.restore_original_limits()


def _after_fork() -> None:
    global _forked
    _forked = True
    _blas.lock = threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
