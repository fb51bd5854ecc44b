"""Results of the estimators that are fitted by GMM."""

import copy
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from fastblp._errors import ConvergenceWarning, SpecificationError, warn
from fastblp._types import Floats
from fastblp.gmm import inference
from fastblp.gmm.covariance import covariance_options
from fastblp.gmm.fit import Fit
from fastblp.gmm.hypothesis import HypothesisTest
from fastblp.gmm.problem import CovarianceKind, Problem
from fastblp.gmm.weights import in_order
from fastblp.results.base import Results
from fastblp.results.storage import Fingerprint

_WEIGHTS = {"2sls": "2SLS", "given": "given", "start": "efficient at start", "updated": "efficient"}


def doubt_unless_converged(fit: Fit) -> None:
    if not fit.converged:
        warn("The fit did not converge, so the test's statistic is not chi-squared.", ConvergenceWarning)


class GMMResults(Results):
    """GMM estimates, with specification tests and other standard errors. The objective is ``N g' W g``."""

    def __init__(
        self,
        problem: Problem,
        fit: Fit,
        *,
        title: str,
        facts: Mapping[str, object],
        notes: Sequence[str] = (),
        fingerprint: Fingerprint = "",
        estimator: str | None = None,
    ) -> None:
        self._problem, self._fit, self._freedom = problem, fit, fit.freedom
        self._model_facts, self._model_notes = dict(facts), list(notes)
        super().__init__(
            title=title,
            params=dict(zip(problem.names, fit.values.tolist(), strict=True)),
            cov=fit.cov,
            objective=fit.objective,
            converged=fit.converged,
            diagnostics=fit.diagnostics,
            facts=self._all_facts(),
            notes=[*fit.notes, *notes],
            fixed=[name for name, free in zip(problem.names, fit.free, strict=True) if not free],
            fingerprint=fingerprint,
            estimator=estimator,
        )

    def _all_facts(self) -> dict[str, object]:
        fit = self._fit
        errors = f"clustered by {' and '.join(map(str, fit.spread.cluster))}" if fit.spread.cluster else fit.spread.kind
        return {
            "Observations": self._problem.observations,
            **self._model_facts,
            "Moments": len(fit.moments),
            "GMM steps": fit.steps,
            "Weights": "continuously updated" if fit.continuous else _WEIGHTS[fit.source],
            "Errors": errors + ", small-sample" * (fit.freedom is not None) + ", adjusted" * (fit.extra is not None),
        }

    def _moment_index(self) -> pd.Index:
        return pd.Index(getattr(self._problem, "moment_names", range(len(self._fit.moments))), name="moment")

    @property
    def moments(self) -> pd.Series:
        """The mean moments at the estimates."""
        return pd.Series(self._fit.moments, self._moment_index(), name="value", copy=True)

    @property
    def weighting_matrix(self) -> pd.DataFrame:
        """The weights of the last step. Pass them as ``weighting=`` to fit another model under the same ones."""
        return pd.DataFrame(self._fit.weights, self._moment_index(), self._moment_index(), copy=True)

    @property
    def optima(self) -> pd.DataFrame:
        """Where each start ended, lowest first.

        The columns are ``objective``, ``converged``, ``first_objective`` (after the first step), ``evaluations`` and
        the parameters. Start 0 is the given or default one.
        """
        return self._fit.optima

    def hansen(self) -> HypothesisTest:
        """Hansen's test of the overidentifying restrictions.

        After two steps the statistic is the objective. Under weights that are not efficient the objective is not
        chi-squared, and the statistic is the efficient objective's minimum with the moments linearized.

        Returns
        -------
        HypothesisTest
            With ``statistic``, ``df`` and ``p_value``.

        Examples
        --------
        >>> import fastblp as fb
        >>> market = fb.simulate_discrimination(draws=10)
        >>> fb.DiscriminationBLP(market.products, **market.specification).fit().hansen().df
        27

        References
        ----------
        Hansen, "Large Sample Properties of Generalized Method of Moments Estimators".
        """
        doubt_unless_converged(self._fit)
        return inference.hansen(self._problem, self._fit, self._units())

    def lm_test(self) -> HypothesisTest:
        """The Lagrange multiplier test that the parameters in ``fixed=`` have those values. It needs no other fit."""
        doubt_unless_converged(self._fit)
        return inference.lagrange_multiplier(self._problem, self._fit)

    def distance_test(self, restricted: "GMMResults") -> HypothesisTest:
        """Test restrictions by the rise in the objective that they cause.

        Parameters
        ----------
        restricted : results
            A fit with fewer free parameters under the same weights, such as
            ``model.fit(fixed=..., weighting=results.weighting_matrix, steps=1)``.

        Examples
        --------
        >>> import fastblp as fb
        >>> model = fb.BLP(fb.datasets.nevo()[0], linear="0 + prices", absorb="product_ids")
        >>> results = model.fit()
        >>> restricted = model.fit(fixed={"beta[prices]": -29}, weighting=results.weighting_matrix, steps=1)
        >>> round(results.distance_test(restricted).p_value, 2)
        0.3

        References
        ----------
        Newey and McFadden, "Large Sample Estimation and Hypothesis Testing".
        """
        if not isinstance(restricted, GMMResults):
            raise SpecificationError(f"distance_test takes the results of a GMM fit, not {type(restricted).__name__}.")
        doubt_unless_converged(self._fit)
        doubt_unless_converged(restricted._fit)
        return inference.distance(self._fit, restricted._fit)

    def with_errors(
        self,
        *,
        covariance: CovarianceKind | None = None,
        cluster: Hashable | Sequence[Hashable] | None = None,
        small_sample: bool | None = None,
        extra: Floats | None = None,
    ) -> Self:
        """The same estimates with other standard errors, without a refit. What is not given stays as it is.

        Parameters
        ----------
        covariance : {"robust", "unadjusted"}, optional
        cluster : column or list of two columns, optional
            As in ``fit``. If neither is given, both stay as they are; ``covariance="robust"`` alone drops clusters.
        small_sample : bool, optional
            As in ``fit``.
        extra : array, optional
            A moments × moments matrix to add to N times the covariance of the mean moments, for another source of
            error such as simulation. It replaces an earlier one, and adds to that of ``with_simulation_error``.

        Examples
        --------
        >>> import fastblp as fb
        >>> results = fb.BLP(fb.datasets.nevo()[0], linear="0 + prices", absorb="product_ids").fit()
        >>> results.with_errors(cluster="city_ids", small_sample=True).std_errors.round(1).tolist()
        [0.9]
        """
        spread = self._fit.spread
        if covariance is not None or cluster is not None:
            spread = covariance_options("robust" if covariance is None else covariance, cluster)
        if extra is not None:
            extra, shape = np.array(in_order(extra, self._problem, "extra"), dtype=float), self._fit.weights.shape
            if extra.shape != shape or not np.isfinite(extra).all():
                raise SpecificationError(f"extra must be a finite matrix of shape {shape}; its shape is {extra.shape}.")
        simulation = self._fit.simulation
        if extra is None:
            extra = self._fit.extra
        elif simulation is not None:
            extra += simulation
        return self._with(replace(self._fit, spread=spread, extra=extra), small_sample)

    def _with_simulation(self, covariance: Floats) -> Self:
        """The same, with this in place of any earlier covariance from simulation."""
        fit = self._fit
        extra = covariance + (0 if fit.extra is None else fit.extra) - (0 if fit.simulation is None else fit.simulation)
        return self._with(replace(fit, extra=extra, simulation=covariance), None)

    def _with(self, fit: Fit, small_sample: bool | None) -> Self:
        fit = inference.with_errors(self._problem, fit, fit.spread, fit.extra)
        fit = self._reviewed(fit, self._freedom is not None if small_sample is None else small_sample, self._notes)
        other = copy.copy(self)
        other._fit, other._cov, other._freedom = fit, fit.cov, fit.freedom
        other._facts = self._facts | other._all_facts()
        other._notes = [note for note in self._notes if note not in self._fit.error_notes] + fit.error_notes
        return other

    def _reviewed(self, fit: Fit, small_sample: bool, said: Sequence[str]) -> Fit:
        """The fit after corrections and checks that need more than the moments. Notes in ``said`` are not warned of."""
        if small_sample:
            raise SpecificationError("Small-sample errors need moments that are instruments times residuals.")
        return fit

    def _units(self) -> int:
        """How many independent clusters or observations there are."""
        return self._problem.observations

    def _state(self) -> dict[str, Any]:
        """``Fit.restore(problem, state["fit"])`` and the other two entries are the constructor's arguments."""
        return {"fit": self._fit.state(), "model_facts": self._model_facts, "model_notes": self._model_notes}
