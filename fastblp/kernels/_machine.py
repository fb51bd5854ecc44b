"""The processor's instruction set, and the one policy for threads: the kernels' own, and those of BLAS."""

import functools
import math
import numbers
import os
import sys
import threading
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import Any

from threadpoolctl import ThreadpoolController

from fastblp import _lapack
from fastblp._errors import SpecificationError
from fastblp.kernels import _binding
from fastblp.kernels._cgroups import processor_limits

INSTRUCTION_SETS = _binding.instruction_sets()
_PROCESS = os.getpid()
# With any of these, OpenMP binds the first thread to one core, and only OpenMP knows the process's own affinity.
_BOUND = any(name in os.environ for name in ("OMP_PROC_BIND", "OMP_PLACES", "GOMP_CPU_AFFINITY", "KMP_AFFINITY"))
#: The threads of a task that we have put on a pool.
_ALLOWANCE: ContextVar[int | None] = ContextVar("allowance", default=None)


def instruction_set() -> int:
    """The rank of the build to use: the fastest, unless ``FASTBLP_ISA`` names another."""
    name = os.environ.get("FASTBLP_ISA", "").strip().lower()
    if name and name not in INSTRUCTION_SETS:
        raise SpecificationError(f"FASTBLP_ISA is {name!r}, but this processor runs {', '.join(INSTRUCTION_SETS)}.")
    return INSTRUCTION_SETS.index(name) if name else 0


@functools.cache
def _quota() -> float:
    """The cores that a container or a job may use, which can be far fewer than it sees."""
    return min(processor_limits(), default=math.inf)


def _cores() -> int:
    direct = hasattr(os, "sched_getaffinity") and not _BOUND
    return int(min(len(os.sched_getaffinity(0)) if direct else _binding.openmp_processors(), _quota()))


def _is_child() -> bool:
    """Whether ``multiprocessing`` started this process, as it does the workers of a pool or of Dask."""
    module = sys.modules.get("multiprocessing")
    return module is not None and module.parent_process() is not None


def _first_count(text: str) -> int:
    """That of a value of ``OMP_NUM_THREADS``, or zero."""
    first = text.split(",")[0].strip()
    return int(first) if first.isdecimal() else 0


class _ThreadVariable:
    """``OMP_NUM_THREADS`` as the user set it. Dask writes a 1 there for its workers, and leaves it in the client."""

    def __init__(self) -> None:
        #: What OpenMP itself read when it was loaded.
        self.loaded = self._users = _first_count(os.environ.get("OMP_NUM_THREADS", ""))
        if self._is_from_dask(self.loaded):
            with suppress(OSError):
                started = b"\0" + Path("/proc/self/environ").read_bytes()
                value = started.partition(b"\0OMP_NUM_THREADS=")[2].partition(b"\0")[0]
                self._users = _first_count(value.decode(errors="replace"))

    @staticmethod
    def _is_from_dask(count: int) -> bool:
        marked = "distributed.nanny" in sys.modules and "MALLOC_TRIM_THRESHOLD_" in os.environ
        return count == 1 and marked and not _is_child()

    def read(self) -> int:
        if not self._is_from_dask(count := _first_count(os.environ.get("OMP_NUM_THREADS", ""))):
            self._users = count
        return self._users


_variable = _ThreadVariable()


def check_threads(n_threads: int | None) -> None:
    whole = isinstance(n_threads, (int, numbers.Integral)) and not isinstance(n_threads, bool)
    if n_threads is not None and not (whole and n_threads >= 1):
        raise SpecificationError(f"n_threads must be a positive whole number or None, not {n_threads!r}.")


def count_threads(n_threads: int | None = None) -> int:
    """The threads that a call will really use."""
    check_threads(n_threads)
    # GCC's OpenMP runtime hangs in a child that was forked after it had started threads. C code forks without telling
    # Python, so only the process's id shows every fork.
    if os.getpid() != _PROCESS or not _binding.has_openmp():
        return 1
    if n_threads is not None:
        return min(int(n_threads), 1024)
    if (threads := _ALLOWANCE.get()) is None:
        # Nothing tells a pool's worker how many others there are. Threads that fit side by side can be counted.
        threads = _variable.read() or (1 if _is_child() else _cores())
        threads //= len(_blas.holders) or 1
    # OpenMP's own count is where threadpoolctl's limits show. Otherwise it only repeats the variable or the cores.
    limit = _binding.openmp_threads()
    return max(threads if limit == _variable.loaded else min(threads, limit), 1)


@contextmanager
def thread_allowance(threads: int) -> Iterator[None]:
    """Give calls without ``n_threads`` so many threads: a task's part of the cores."""
    token = _ALLOWANCE.set(threads)
    try:
        yield
    finally:
        _ALLOWANCE.reset(token)


def _is_per_thread(library: Any) -> bool:
    """Whether a limit on this BLAS binds only the thread that sets it, as MKL's does with a recent threadpoolctl."""
    if library.internal_api == "openblas":
        return False
    try:
        return bool(library.info(debugging_info=True)["thread_limit_scope"] == "current_thread")
    except (TypeError, KeyError):
        return False


class _BlasHold:
    """A limit of one on BLAS. Where it is global, the first thread to come sets it, and the last to go lifts it."""

    def __init__(self) -> None:
        self.lock, self.process = threading.Lock(), os.getpid()
        #: By thread, the depth of its holds.
        self.holders: Counter[int] = Counter()
        self._restore: Any = None

    @functools.cached_property
    def controllers(self) -> tuple[ThreadpoolController, ThreadpoolController]:
        """Of the libraries whose limits are global, and of the others."""
        _lapack.routines()  # loads SciPy's own BLAS, so that it is found
        everything = ThreadpoolController().select(user_api="blas")
        # An OpenMP build of OpenBLAS shares our threads, and limiting it would limit us.
        own = [item for item in everything.lib_controllers if getattr(item, "threading_layer", "") != "openmp"]
        local = [item.filepath for item in own if _is_per_thread(item)]
        shared = [item.filepath for item in own if item.filepath not in local]
        return everything.select(filepath=shared), everything.select(filepath=local)

    def _hand_over(self) -> None:
        """threadpoolctl lets only one thread set OpenBLAS's limit, until its outermost ``with`` block ends."""
        with self.controllers[0].limit(limits=None):
            pass

    def enter(self, thread: int) -> bool:
        """Returns whether this is the thread's outermost hold."""
        if self.process != os.getpid():  # a fork leaves the other threads behind, perhaps with the lock
            self.lock, self.process = threading.Lock(), os.getpid()
            self.holders = +Counter({thread: self.holders[thread]})
        with self.lock:
            if self._restore is None and any(item.num_threads != 1 for item in self.controllers[0].lib_controllers):
                self._restore = self.controllers[0].limit(limits=1).restore_original_limits
                self._hand_over()
            self.holders[thread] += 1
            return self.holders[thread] == 1

    def leave(self, thread: int) -> None:
        with self.lock:
            self.holders[thread] -= 1
            if self.holders[thread] <= 0:
                del self.holders[thread]
            if not self.holders and self._restore is not None:
                restore, self._restore = self._restore, None
                restore()
                self._hand_over()


_blas = _BlasHold()


@contextmanager
def serial_blas() -> Iterator[None]:
    """Hold BLAS to one thread: its idle threads would spin on our cores, and its sums would vary with their number."""
    thread = threading.get_ident()
    outermost, local = _blas.enter(thread), _blas.controllers[1]
    try:
        with local.limit(limits=1) if outermost and len(local) else nullcontext():
            yield
    finally:
        _blas.leave(thread)
