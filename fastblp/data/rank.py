"""Which columns are linear combinations of others."""

from collections.abc import Sequence

import numpy as np

from fastblp import _lapack
from fastblp._errors import SpecificationError, listing
from fastblp._types import Floats

_TOLERANCE = 1e-9  # The sine of the angle between a column and the span of those before it.
_BLOCK = 16384


def dependent_columns(matrix: Floats, products: Floats | None = None) -> list[tuple[int, list[int]]]:
    """Each column that is a combination of earlier ones, with those that it depends on, whatever their units.

    A column of zeros depends on none. ``products`` are the columns' cross-products, if the caller has them.
    """
    count = matrix.shape[1]
    if count == 0 or clearly_independent(matrix, products):
        return []
    # The triangular factor has the columns' angles without the loss of digits in their cross-products.
    units = _largest(matrix)
    units[units == 0] = 1.0
    triangle = np.empty((0, count))
    for start in range(0, len(matrix), _BLOCK):
        triangle = np.asarray(np.linalg.qr(np.vstack([triangle, matrix[start : start + _BLOCK] / units]), mode="r"))
    lengths = np.linalg.norm(triangle, axis=0)
    triangle /= np.where(lengths > 0, lengths, 1.0)
    basis = np.empty((len(triangle), 0))
    kept: list[int] = []
    found = []
    for index, column in enumerate(triangle.T):
        rest = column - basis @ (basis.T @ column)
        rest -= basis @ (basis.T @ rest)
        if (length := np.linalg.norm(rest)) > _TOLERANCE:
            basis = np.column_stack([basis, rest / length])
            kept.append(index)
        else:
            weights = np.abs(np.linalg.solve(basis.T @ triangle[:, kept], basis.T @ column))
            found.append((index, [other for other, weight in zip(kept, weights, strict=True) if weight > 1e-7]))
    return found


def check_rank(
    matrix: Floats, names: Sequence[str], *, what: str, before: Floats | None = None, products: Floats | None = None
) -> None:
    """Raise an error that names the terms, if the columns are collinear.

    ``what`` is a plural such as "linear terms", and ``before`` is the matrix before effects were removed from it.
    """
    subject = what if what.lower().startswith("the ") else f"the {what}"
    if before is not None and matrix.size:
        least = 1e-11 * _largest(before)
        # The first rows usually show that a column is alive, which spares a pass over the others.
        doubtful = np.flatnonzero(_largest(matrix[:_BLOCK]) < least)
        wiped = doubtful[_largest(matrix[:, doubtful]) < least[doubtful]].tolist()
        if wiped:
            raise SpecificationError(
                f"Among {subject}, the fixed effects absorb {listing(names[index] for index in wiped)}: no variation "
                "is left once they are removed, so the two are collinear. Drop the term, or absorb fewer effects."
            )
    causes = [
        f"{names[index]} is a linear combination of {listing((names[other] for other in others), 8)}"
        if others
        else f"{names[index]} is zero in every row"
        for index, others in dependent_columns(matrix, products)
    ]
    if causes:
        net = " once the fixed effects are removed" if before is not None and not np.array_equal(before, matrix) else ""
        more = f"; and {len(causes) - 5} more" if len(causes) > 5 else ""
        short = f" There are only {len(matrix)} rows for {len(names)} columns." if len(matrix) < len(names) else ""
        far = (np.ptp(matrix, axis=0) < 0.1 * _largest(matrix)) & (np.ptp(matrix, axis=0) > 0)
        centre = " Or, if they are powers of a year or a date, subtract its mean first." * bool(far.sum() > 1)
        raise SpecificationError(
            f"Among {subject}, some are collinear{net}: {'; '.join(causes[:5])}{more}.{short} Drop one of each set."
            + centre
        )


def _largest(matrix: Floats) -> Floats:
    return np.maximum(matrix.max(axis=0, initial=0.0), -matrix.min(axis=0, initial=0.0))


def clearly_independent(matrix: Floats, products: Floats | None) -> bool:
    """Whether the columns are so far from collinear that their cross-products keep enough digits."""
    with np.errstate(all="ignore"):
        products = matrix.T @ matrix if products is None else products
        lengths = np.sqrt(products.diagonal())
        cosines = products / lengths / lengths[:, None]
    if not np.isfinite(cosines).all() or lengths.min() < 1e-140:
        return False
    cosines.flat[:: len(cosines) + 1] -= 1e-10
    return _lapack.cholesky(cosines) is not None
