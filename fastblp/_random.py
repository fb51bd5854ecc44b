"""Random numbers: a stream for each part of the library, which no user and no other part draws from.

``np.random.default_rng(seed)`` is the stream from which users draw their own characteristics, so shocks taken from it
would be copies of those. Here the part's name is mixed into the seed.

Some draws are fixed by saved files or by published tables, and stay as they were released: those of integration rules,
importance samples, bootstraps, optimal instruments, optimal micro moments, and the ready-made ``simulate_*`` designs.
"""

from typing import Literal

import numpy as np

Part = Literal[
    "delta method",
    "integration error",
    "prediction",
    "optimal instruments",
    "price rule",
    "restarts",
    "shocks",
    "starts",
    "survey",
]


def stream(seed: int | None, part: Part) -> np.random.Generator:
    """A part's generator. With a seed of None it is fresh each time."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=tuple(f"fastblp {part}".encode())))
