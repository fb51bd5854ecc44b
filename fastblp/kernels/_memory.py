"""The machine's memory, and the refusal of markets and matrices that do not fit in it."""

import functools
import os
from pathlib import Path

from fastblp._errors import SpecificationError

#: So many numbers fit on any machine. A request that surely has fewer need not be counted.
FEW_NUMBERS = 2**24
FEWER_AGENTS = "Use fewer draws, nodes or points, such as Halton(1000)."


@functools.cache
def machine_memory() -> int:
    """The bytes of memory of the machine or the container, or 16 GiB where the system does not say."""
    try:
        physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return 2**34
    try:
        return min(physical, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (ValueError, OSError):
        return physical


def most_numbers() -> int:
    """The doubles that one request may hold at once."""
    return machine_memory() * 3 // 4 // 8


def check_room(numbers: float, what: str, alternative: str) -> None:
    """Refuse to hold so many doubles. The system would grant the memory, and end the process when it is used."""
    if numbers > most_numbers():
        raise SpecificationError(
            f"{what} would need {8e-9 * numbers:,.1f} GB, more than three quarters of the memory "
            f"({8e-9 * most_numbers():,.1f} GB). {alternative}"
        )
