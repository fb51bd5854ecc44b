"""The derivatives of first-order conditions, whatever the conduct, and the test that they describe a maximum.

    by_prices dp + by_margins dm = 0

Here p holds sellers' prices, and dm is a change in margins at fixed prices: minus that in costs. Matrices are stacked
as systems × conditions × unknowns.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fastblp._errors import ConvergenceError
from fastblp._types import Flags, Floats, Integers
from fastblp.data.products import Products


@dataclass(frozen=True)
class Systems:
    """A stack of the conditions that are solved together: one cell's, or a whole market's if its groups are linked.

    The unknowns are sellers' prices, and ``rows`` has a row of the table for each. ``by_prices`` holds the conditions'
    derivatives in them, and ``by_margins`` those in the products' margins alone. Held prices have the condition -price.
    """

    cells: Integers
    rows: Integers
    by_prices: Floats
    by_margins: Floats
    #: For a whole market: the unknown of each of its rows.
    unknowns: Integers | None = None

    def holding(self, free: Flags) -> "Systems":
        """With the conditions of held prices, whose rows and columns must be zero, filled in."""
        stack, places = (~free).nonzero()
        self.by_prices[stack, places, places] = -1
        return self

    def solve(self, products: Products, matrices: Floats, sides: Floats) -> Floats:
        try:
            return np.asarray(np.linalg.solve(matrices, sides), dtype=float)
        except np.linalg.LinAlgError:
            singular = np.zeros(products.cells.markets, dtype=bool)
            singular[products.cells.cell_markets[self.cells[np.linalg.slogdet(matrices)[0] == 0]]] = True
            names = products.name_markets(singular)
            raise ConvergenceError(f"The firms' first-order conditions are singular in markets {names}.") from None

    def spread(self, products: Products, values: Floats, out: Floats) -> None:
        """Write a value for each unknown to each of its rows."""
        if self.unknowns is None:
            out[self.rows] = values
        else:
            out[products.cells.cell_rows[self.cells[0]] + np.arange(len(self.unknowns))] = values[0][self.unknowns]


def solve_or_nan(matrices: Floats, sides: Floats) -> Floats:
    """Stacked solutions, with NaN for the systems that are singular."""
    try:
        return np.asarray(np.linalg.solve(matrices, sides), dtype=float)
    except np.linalg.LinAlgError:
        singular = (np.linalg.slogdet(matrices)[0] == 0)[..., None, None]
        return np.where(singular, np.nan, np.linalg.solve(np.where(singular, np.eye(sides.shape[-2]), matrices), sides))


def top_eigenvalues(
    rows: Integers, owners: Integers, hessians: Floats, only_failures: bool
) -> Iterator[tuple[int, float]]:
    """For each owner in each system: one of its rows, and the top eigenvalue of its Hessian scaled to a unit diagonal.

    The Hessians are the blocks of ``hessians`` whose rows and columns have one owner. That array is overwritten.
    """
    hessians *= owners[:, :, None] == owners[:, None, :]
    np.negative(hessians, out=hessians)
    if only_failures:
        try:
            if np.isfinite(np.linalg.cholesky(hessians)[:, -1, -1]).all():
                return
        except np.linalg.LinAlgError:
            pass
    for own_rows, sellers, hessian in zip(rows, owners, hessians, strict=True):
        diagonal = np.abs(np.diag(hessian))
        scales = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1))
        hessian = -hessian * scales * scales[:, None]
        for seller in np.unique(sellers[own_rows >= 0]):
            own = np.flatnonzero((sellers == seller) & (own_rows >= 0))
            block = hessian[np.ix_(own, own)]
            largest = float(np.linalg.eigvalsh(block)[-1]) if np.isfinite(block).all() else np.inf
            if largest >= 0 or not only_failures:
                yield int(own_rows[own[0]]), largest
