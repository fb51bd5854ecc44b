"""Absorbed fixed effects.

The effect with the most levels is removed exactly, by its means. The others solve the normal equations that remain,
which have one unknown for each level, by conjugate gradients. The preconditioner is a dense factorization where levels
are few, and otherwise the diagonal. That is slow only where levels are badly connected, and there a sparse
factorization has little fill and takes over.

    residuals = x - D (D'D)^- D'x

D is the rows × levels matrix of dummies, given as one code for each row and effect. x is a vector or rows × columns.
"""

import itertools
import re
from collections.abc import Callable, Generator, Sequence
from functools import reduce
from operator import add
from typing import Any, TypeVar

import numpy as np

from fastblp._errors import ConvergenceError, DataWarning, SpecificationError, warn
from fastblp._types import Floats, Integers
from fastblp.data.formulas.design import read_terms
from fastblp.data.formulas.parser import Name, Term, unique
from fastblp.data.tables import Table
from fastblp.kernels import _effects

_DENSE_LEVELS = 1500
_DIAGONAL_ITERATIONS = 150
_FACTORED_ITERATIONS = 50
_ROUNDS = 6
# Effects share at least the constant, so some levels are redundant. A factorization pins down those with a pivot
# below this. To pin one too many costs an iteration and no accuracy.
_PIVOT = 1e-6
_TOGETHER = 4

Found = TypeVar("Found")
#: One column's iterations. They yield each direction and are sent its image, so that columns can share that work.
Search = Generator[Floats, Floats, Found]


def parse_absorb(absorb: str | Sequence[str] | None, table: Table) -> list[tuple[str, ...]]:
    """The columns of each effect, whose combinations are its levels."""
    if absorb is None:
        return []
    entries = list(absorb) if np.iterable(absorb) and not isinstance(absorb, str) else [absorb]
    effects, marked = [], set[str]()
    for entry in sorted(entries, key=str) if isinstance(absorb, set | frozenset) else entries:
        if not isinstance(entry, str):
            raise SpecificationError(f"absorb must be a column, 'a:b' or a list of those, but it holds {entry!r}.")
        for term in read_terms(entry, table, "absorb", listed=not isinstance(absorb, str))[0]:
            columns = tuple(_absorbed_column(factor, table) for factor in term)
            table.require(*columns)
            marked.update(column for factor, column in zip(term, columns, strict=True) if factor.strip("`") != column)
            if columns:
                _check_slopes(term, columns, marked, table)
                effects.append(columns)
    return unique(effects)


def _absorbed_column(factor: str, table: Table) -> str:
    inside = re.fullmatch(r"C\s*\((.*)\)", factor)
    name = (inside[1].strip() if inside else factor).strip("`")
    return str(factor) if factor in table and (isinstance(factor, Name) or name not in table) else name


def _check_slopes(term: Term, columns: tuple[str, ...], marked: set[str], table: Table) -> None:
    """Elsewhere, ``C(a):x`` is a slope in x for each level of a. So is ``a:x``, if x is plainly a measurement."""
    for column in columns if len(columns) > 1 else ():
        values = table.values(column)
        if column in marked or values.dtype.kind not in "fiu" or table.role(column).endswith("_ids"):
            continue
        if marked.intersection(columns) or (values.dtype.kind == "f" and (table.numbers(column) % 1).any()):
            slopes = ":".join(other if other == column else f"C({other})" for other in columns)
            warn(
                f"absorb takes {':'.join(term)} as one effect for each combination, not as slopes in {column}. For "
                f"slopes, put {slopes} in the formula. If combinations are meant, write C({column}).",
                DataWarning,
            )


class Effects:
    """Projects out sets of dummies, each given as one code for each row."""

    def __init__(self, codes: Sequence[Integers]) -> None:
        self.codes = [np.ascontiguousarray(part, dtype=np.int64) for part in codes]
        self._counts = [np.maximum(np.bincount(part), 1).astype(np.float64) for part in self.codes]
        self.count = sum(map(len, self._counts))
        self._order = sorted(range(len(self.codes)), key=lambda index: -len(self._counts[index]))
        self._system: _System | None = None

    def __bool__(self) -> bool:
        return bool(self.codes)

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_system": None}  # Factorizations do not pickle.

    def remove(self, values: Floats) -> Floats:
        """The residuals of a vector, or of each column of a matrix, as a new array."""
        result = np.array(values, dtype=np.float64, order="F")
        if self:
            self.remove_in_place(list(result.reshape(len(result), -1, order="F").T))
        return result

    def remove_in_place(self, columns: Sequence[Floats]) -> None:
        for first in range(0, len(columns), _TOGETHER):
            self._project(columns[first : first + _TOGETHER])

    def recover(self, vector: Floats) -> list[Floats]:
        """The least-squares effects by level. All effects but the first are zero at their first level.

        Where the levels fall into unconnected sets, only the sums of effects in a row are determined.
        """
        if not self:
            return []
        (effects,) = self._project([np.array(vector, dtype=np.float64)])
        for later in effects[1:]:
            effects[0] += later[0]
            later -= later[0]
        return effects

    def _project(self, columns: Sequence[Floats]) -> list[list[Floats]]:
        """Turn a few columns into their residuals, and return the effects in each."""
        for column in columns:
            if len(column) != len(self.codes[0]):
                raise ValueError(f"The effects have {len(self.codes[0])} rows, and the column has {len(column)}.")
        if len(self.codes) == 1:
            return [[_effects.remove_means(self.codes[0], self._counts[0], column)] for column in columns]
        if self._system is None:
            self._system = _System([self.codes[index] for index in self._order])
        return self._system.together([self._rounds(self._system, column) for column in columns])

    def _rounds(self, system: "_System", column: Floats) -> Search[list[Floats]]:
        effects = [np.zeros(len(counts)) for counts in self._counts]
        unit = np.maximum(column.max(), -column.min())
        if not np.isfinite(unit):  # As with one effect, a failed trial value is for the caller to judge.
            column[:] = np.nan
            return [effect + np.nan for effect in effects]
        unit = 2.0 ** np.frexp(unit)[1]
        largest, *others = self._order
        rest, nothing = column.take(system.rows), np.zeros(len(system.counts))
        rest /= unit
        size = float(np.sqrt(rest @ rest))
        effects[largest], sums = system.subtract(nothing, rest)
        # Each round starts from the true residuals, which clears the rounding errors of the one before.
        for _ in range(_ROUNDS):
            solution, change = yield from system.solve(sums, 2e-16 * size)
            for index, step in zip(others, np.split(solution, system.splits), strict=True):
                effects[index] += step
            means, sums = system.subtract(solution, rest)
            effects[largest] += means
            if np.abs(means).max() > 4:  # Means far above the column itself leave rounding errors of their own size.
                means, sums = system.subtract(nothing, rest)
                effects[largest] += means
            if change <= 1e-7 * size:
                rest *= unit
                column[system.rows] = rest
                return [effect * unit for effect in effects]
        raise ConvergenceError(
            f"The absorbed effects could not be removed: the last correction was {change / size:.1e} of the column. "
            "Their levels are barely connected. Absorb fewer effects, or coarser ones."
        )


class _System:
    """The normal equations of all effects but the first, with the first eliminated."""

    def __init__(self, codes: list[Integers]) -> None:
        sizes = np.bincount(codes[0])
        self.first_counts, self.longest = np.maximum(sizes, 1.0), int(sizes.max())
        self.offsets = np.concatenate([[0], sizes.cumsum()])
        #: The rows in the order of the first effect, which is that of ``levels``.
        self.rows = _effects.sort_rows(codes[0], self.offsets)
        counts = [np.bincount(part) for part in codes[1:]]
        starts = np.cumsum([0, *map(len, counts)])
        self.splits, self.counts = starts[1:-1], np.maximum(np.concatenate(counts), 1.0)
        if starts[-1] >= 2**31:
            raise SpecificationError("The absorbed effects have more than two billion levels.")
        self.levels = np.empty((len(counts), len(self.rows)), dtype=np.int32)
        for own, part, start in zip(self.levels, codes[1:], starts, strict=False):
            own[:] = part.take(self.rows) + start
        self.factored: Callable[[Floats], Floats] | None = None
        if len(self.counts) <= _DENSE_LEVELS:
            self._factorize_densely()

    def subtract(self, step: Floats, column: Floats) -> tuple[Floats, Floats]:
        """Take the other effects off a sorted column, and then its means. Returns those, and its sums by level."""
        return _effects.subtract(self.offsets, self.levels, step, column)

    def _tables(self) -> tuple[Any, Any]:
        """The rows that levels share: the first effect's × the others', and the others' × the others'."""
        from scipy import sparse

        def tabulate(left: Any, right: Any, height: int) -> Any:
            return sparse.csr_array((np.ones(len(left)), (left, right)), shape=(height, len(self.counts)))

        first = np.arange(len(self.first_counts)).repeat(np.diff(self.offsets))
        cross = reduce(add, (tabulate(first, part, len(self.first_counts)) for part in self.levels))
        pairs = itertools.product(self.levels, repeat=2)
        return cross, reduce(add, (tabulate(left, right, len(self.counts)) for left, right in pairs))

    def _factorize_densely(self) -> None:
        from scipy import linalg, sparse

        (cross, inner), levels = self._tables(), len(self.counts)
        scaled = sparse.diags_array(self.first_counts**-0.5) @ cross
        if scaled.nnz > 0.1 * scaled.shape[0] * levels:
            scaled = scaled.toarray()
            matrix = inner.toarray() - scaled.T @ scaled
        else:
            matrix = (inner - scaled.T @ scaled).toarray()
        roots = np.sqrt(self.counts)
        factor, pivots, rank, _ = linalg.lapack.dpstrf(matrix / roots / roots[:, None], tol=_PIVOT)
        factor[rank:, rank:] = np.eye(levels - rank)
        order = pivots - 1
        back = np.argsort(order)
        factor *= roots[order]
        self.factored = lambda vector: linalg.cho_solve((factor, False), vector[order], check_finite=False)[back]

    def together(self, searches: Sequence[Search[Found]]) -> list[Found]:
        """Run some searches in step, to their ends."""
        images: dict[int, Any] = dict.fromkeys(range(len(searches)))
        found: dict[int, Found] = {}
        while True:
            directions = {}
            for place, image in images.items():
                try:
                    directions[place] = searches[place].send(image)
                except StopIteration as end:
                    found[place] = end.value
            if not directions:
                return [found[place] for place in range(len(searches))]
            moved = _effects.images(self.offsets, self.levels, list(directions.values()), self.longest)
            images = dict(zip(directions, moved, strict=True))

    def solve(self, sums: Floats, floor: float) -> Search[tuple[Floats, float]]:
        """The effects that explain these sums by level, and the length of the change that they make to a column."""
        solved = False
        if self.factored is None:
            solution, solved = yield from self._iterate(sums, floor, self._diagonal, _DIAGONAL_ITERATIONS)
            if not solved and self.factored is None:  # Another column may have asked for it meanwhile.
                self._factorize()
        if not solved:
            assert self.factored is not None
            solution, solved = yield from self._iterate(sums, floor, self.factored, _FACTORED_ITERATIONS)
        change = float(np.sqrt(abs(solution @ sums)))
        return solution, change if solved else max(change, 1e6 * self._length(sums))

    def _diagonal(self, sums: Floats) -> Floats:
        return sums / self.counts

    def _length(self, sums: Floats) -> float:
        return float(np.sqrt(sums @ (sums / self.counts)))

    def _iterate(
        self, sums: Floats, floor: float, precondition: Callable[[Floats], Floats], limit: int
    ) -> Search[tuple[Floats, bool]]:
        solution, direction, residual = np.zeros_like(sums), np.zeros_like(sums), sums
        best, shortest, previous = solution, self._length(sums), 1.0
        target = max(1e-9 * shortest, floor)
        for _ in range(limit):
            preconditioned = precondition(residual)
            product = float(residual @ preconditioned)
            direction = preconditioned + product / previous * direction
            image = yield direction
            curvature = direction @ image
            if not curvature > 1e-15 * (direction @ (self.counts * direction)):
                break  # Only rounding errors are left, in directions that change no fitted value.
            solution, residual = solution + product / curvature * direction, residual - product / curvature * image
            previous = product
            length = self._length(residual)
            if length <= target:
                return solution, True
            if length < shortest:
                best, shortest = solution, length
        return best, shortest <= 100 * target

    def _factorize(self) -> None:
        from scipy import sparse
        from scipy.sparse.linalg import splu

        cross, inner = self._tables()
        blocks = [[sparse.diags_array(self.first_counts), cross], [cross.T, inner]]
        matrix, counts = sparse.block_array(blocks), np.concatenate([self.first_counts, self.counts])

        def factorize(extra: Any) -> Any:
            padded = (matrix + sparse.diags_array(extra * counts)).tocsc()
            return splu(padded, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})

        try:
            trial = factorize(1e-13)
            redundant = trial.U.diagonal()[trial.perm_c] < _PIVOT * counts
            del trial
            factor = factorize(1e-15 + redundant)
        except (MemoryError, RuntimeError) as error:
            raise ConvergenceError(f"The absorbed effects could not be removed ({error}). Absorb fewer.") from None
        padding = np.zeros(len(self.first_counts))
        self.factored = lambda vector: factor.solve(np.concatenate([padding, vector]))[len(padding) :]
