"""A progress bar that appears only when work turns out to be long and someone is watching."""

import importlib.util
import sys
import time
from typing import Any, Self

from fastblp._errors import SpecificationError

_DELAY_SECONDS = 1.0


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


def _watched() -> bool:
    return _in_notebook() or bool(getattr(sys.stderr, "isatty", bool)())


class Progress:
    """A context manager that counts steps. ``show`` is the user's ``progress=``: None, True or False."""

    def __init__(self, label: str, *, total: int | None = None, show: bool | None = None, unit: str = "") -> None:
        if show not in (None, True, False):
            raise SpecificationError(f"progress must be None, True or False, not {show!r}.")
        self._options = {"desc": label, "total": total, "unit": f" {unit}" if unit else "it", "leave": bool(show)}
        self._enabled = _watched() if show is None else show
        self._due = time.monotonic() + (0.0 if show else _DELAY_SECONDS)
        self._done = 0
        self._bar: Any = None

    def update(self, steps: int = 1, **figures: float) -> None:
        """Count finished steps. The figures are shown beside the bar."""
        if not self._enabled:
            return
        if self._bar is None:
            if time.monotonic() < self._due:
                self._done += steps
                return
            if _in_notebook() and importlib.util.find_spec("ipywidgets"):
                from tqdm.notebook import tqdm
            else:
                from tqdm import tqdm
            self._bar = tqdm(initial=self._done, **self._options)
        self._bar.set_postfix_str(", ".join(f"{name} {value:.8g}" for name, value in figures.items()), refresh=False)
        self._bar.update(steps)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *details: object) -> None:
        if self._bar is not None:
            self._bar.close()
