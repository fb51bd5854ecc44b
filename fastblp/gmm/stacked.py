"""Products with instruments that are stacked by kind of row, such as by group, and are zero in the other kinds' rows.

    Z = [diag(Z_1, ..., Z_G), C],    Z'y = [Z_1'y_1, ..., Z_G'y_G, C'y]

Z is rows × moments, and C holds the columns that reach several kinds. A dense product costs G times as much.
"""

import numpy as np

from fastblp._types import Floats, Integers
from fastblp.gmm.clusters import unit_sums

#: With fewer kinds, a dense product is as quick as gathering each kind's rows.
_FEWEST_KINDS = 8


class Stacked:
    """Instruments, with their blocks if those are worth having. Effects common to the kinds leave none."""

    def __init__(self, instruments: Floats, kinds: Integers | None) -> None:
        self.count = instruments.shape[1]
        self.blocks: list[tuple[Integers, Integers, Floats]] = []
        self.common, self.common_columns = instruments, np.arange(self.count)
        if kinds is None or kinds.max() + 1 < _FEWEST_KINDS:
            return
        owners = np.full(self.count, -1)
        for place, column in enumerate(instruments.T):
            reached = kinds[column != 0]
            if len(reached) and (reached == reached[0]).all():
                owners[place] = reached[0]
        if 2 * np.count_nonzero(owners >= 0) < self.count:
            return
        for kind in np.unique(owners[owners >= 0]):
            rows, columns = np.flatnonzero(kinds == kind), np.flatnonzero(owners == kind)
            self.blocks.append((rows, columns, instruments[np.ix_(rows, columns)]))
        self.common_columns = np.flatnonzero(owners < 0)
        self.common = instruments[:, self.common_columns]

    def weigh(self, series: Floats) -> Floats:
        """``series @ Z``, for one series or several."""
        if not self.blocks:
            return series @ self.common
        sums = np.empty((*series.shape[:-1], self.count))
        sums[..., self.common_columns] = series @ self.common
        for rows, columns, block in self.blocks:
            sums[..., columns] = series.take(rows, axis=-1) @ block
        return sums

    def times(self, matrix: Floats) -> Floats:
        """``Z' @ matrix``."""
        return self.weigh(matrix.T).T if self.blocks else self.common.T @ matrix

    def combine(self, coefficients: Floats) -> Floats:
        """``Z @ coefficients``, with contiguous columns where there are no blocks."""
        if not self.blocks:
            return (coefficients.T @ self.common.T).T
        combinations = np.zeros((len(self.common), coefficients.shape[1]))
        for rows, columns, block in self.blocks:
            combinations[rows] = block @ coefficients[columns]
        if len(self.common_columns):
            combinations += self.common @ coefficients[self.common_columns]
        return combinations

    def sums(self, observations: Integers, count: int, series: Floats) -> Floats:
        """``Z * series`` summed within each of ``count`` observations, which have at most one row of each kind."""
        common = unit_sums(observations, self.common, series, count)
        if not self.blocks:
            return common
        sums = np.zeros((count, self.count))
        sums[:, self.common_columns] = common
        for rows, columns, block in self.blocks:
            sums[np.ix_(observations[rows], columns)] = block * series[rows, None]
        return sums

    def products(self) -> Floats:
        """``Z'Z``."""
        if not self.blocks:
            return self.times(self.common)
        products = np.zeros((self.count, self.count))
        products[:, self.common_columns] = self.times(self.common)
        products[self.common_columns] = products[:, self.common_columns].T
        for _, columns, block in self.blocks:
            products[np.ix_(columns, columns)] = block.T @ block
        return products
