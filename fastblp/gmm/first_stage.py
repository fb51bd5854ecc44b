"""How strongly excluded instruments move the endogenous columns.

    F = (explained / excluded instruments) / (unexplained / residual degrees of freedom)

Both sums of squares are of one endogenous column, net of the included ones. Inputs are rows × columns. See Staiger and
Stock, "Instrumental Variables Regression with Weak Instruments".
"""

from collections.abc import Sequence

import numpy as np

from fastblp import _lapack
from fastblp._linalg import column_lengths
from fastblp._types import Floats, Integers
from fastblp.gmm.clusters import combined, unit_sums, ways

# A direction whose share of unit-length columns is below this is rounding error of their cross-products.
_NEGLIGIBLE = 1e-12


def first_stage(
    endogenous: Floats,
    excluded: Floats,
    included: Floats,
    *,
    absorbed: int = 0,
    clusters: Sequence[Integers] = (),
    products: Floats | None = None,
) -> Floats:
    """The F statistic of the excluded instruments, for each endogenous column.

    Parameters
    ----------
    endogenous, excluded, included : ndarray
        Rows by columns, with any absorbed effects already removed. Redundant instruments are not counted.
    absorbed : int
        The degrees of freedom that the absorbed effects took.
    clusters : list of ndarray
        Up to two arrays of codes by row. With them the statistic is the effective F, as in `identification`.
    products : ndarray, optional
        The cross-products of the excluded and then the included columns, if the caller has them.

    Returns
    -------
    ndarray
        One statistic for each endogenous column: zero if the instruments add nothing to the included columns, infinite
        if they leave nothing unexplained, and NaN if no degree of freedom is left.
    """
    first, last = included.shape[1], included.shape[1] + excluded.shape[1]
    freedom = len(endogenous) - absorbed - last
    blocks = included, excluded, endogenous
    if freedom > 0 and last > first and (factor := _clear_factor(_cross_products(*blocks, products))) is not None:
        # An endogenous column's row of the factor splits its length among the included, the excluded and the rest.
        explained, left = _squares(factor[last:, first:last].T), _squares(factor[last:, last:].T)
        if not len(clusters):
            return explained / (last - first) / (left / freedom)
        # Only sums by cluster are turned to an orthonormal basis, and not all the rows.
        turn, noises = _lapack.inverse(factor).T, []
        for rest in (turn[:, last:] @ factor[last:, last:].T).T:
            residuals = included.dot(rest[:first]) + excluded.dot(rest[first:last]) + endogenous.dot(rest[last:])
            sums = ([unit_sums(codes, own, residuals) for own in (included, excluded)] for codes in ways(clusters))
            squares = np.array([np.sum((np.hstack(each) @ turn[:last, first:last]) ** 2) for each in sums])
            noises.append(combined(list(squares)))
        with np.errstate(divide="ignore"):
            return explained / noises

    controls = _basis(included, included)
    net = endogenous - controls @ (controls.T @ endogenous)
    instruments = _basis(excluded - controls @ (controls.T @ excluded), excluded)
    freedom = len(endogenous) - absorbed - controls.shape[1] - instruments.shape[1]
    if freedom <= 0:
        return np.full(endogenous.shape[1], np.nan)
    loadings = instruments.T @ net
    explained, rest = _squares(loadings), net - instruments @ loadings
    noise = instruments.shape[1] * _squares(rest) / freedom
    if len(clusters):
        by_way = [[np.sum(unit_sums(codes, instruments, v) ** 2) for v in rest.T] for codes in ways(clusters)]
        noise = combined(list(np.array(by_way)))
    with np.errstate(divide="ignore", invalid="ignore"):
        statistics = explained / noise
    return np.where(explained > _NEGLIGIBLE**2 * _squares(endogenous), statistics, 0.0)


def _cross_products(included: Floats, excluded: Floats, endogenous: Floats, known: Floats | None) -> Floats:
    """Of all columns, in this order."""
    first, last = included.shape[1], included.shape[1] + excluded.shape[1]
    if known is None:
        known = np.block([[one.T @ other for other in (excluded, included)] for one in (excluded, included)])
    products, order = np.empty((last + endogenous.shape[1],) * 2), (np.arange(last) - first) % last
    products[:last, :last] = known[order[:, None], order]
    products[last:] = np.concatenate([endogenous.T @ block for block in (included, excluded, endogenous)], axis=1)
    products[:last, last:] = products[last:, :last].T
    return products


def _clear_factor(products: Floats) -> Floats | None:
    """The Cholesky factor of the cross-products, unless columns are so nearly collinear that it would lose digits."""
    lengths = np.sqrt(products.diagonal())
    if not lengths.all():
        return None
    factor = _lapack.cholesky(products / (lengths[:, None] * lengths))
    return factor * lengths[:, None] if factor is not None and factor.diagonal().min() > 1e-3 else None


def _squares(columns: Floats) -> Floats:
    return np.einsum("ij,ij->j", columns, columns)


def _basis(columns: Floats, originals: Floats) -> Floats:
    """Orthonormal columns with the same span, less the directions that are negligible beside the originals."""
    lengths = column_lengths(originals)
    # The small cross-product matrix is several times cheaper to factor than the tall one.
    values, vectors = np.linalg.eigh(columns.T @ columns / np.outer(lengths, lengths))
    kept = values > _NEGLIGIBLE
    basis = columns @ (vectors[:, kept] / np.sqrt(values[kept]) / lengths[:, None])
    if kept.any() and values[kept][0] < 1e-5:
        # Squaring cost digits of orthogonality, which a second pass restores.
        return _basis(basis, basis)
    return basis
