"""What the four BLP estimators have in common: fitting, evaluating and loading."""

import copy
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from fastblp._errors import DataError, Finding, SpecificationError, listing, quietly, warn_all
from fastblp._names import ByName, labels_of
from fastblp._parallel import is_dask_client
from fastblp._types import Flags, Floats
from fastblp.data.tables import Table
from fastblp.demand.demand import Utility
from fastblp.demand.grid import Types
from fastblp.demand.matrices import spread
from fastblp.economy.economy import Economy
from fastblp.economy.state import State
from fastblp.economy.supply import Supply
from fastblp.gmm.estimation import estimate, evaluate_at
from fastblp.gmm.fit import Fit
from fastblp.gmm.objective import Point
from fastblp.gmm.problem import CovarianceKind
from fastblp.gmm.weights import check_matrix
from fastblp.kernels._machine import serial_blas
from fastblp.models.results import BLPResults
from fastblp.moments.assemble import assemble
from fastblp.moments.autocorrelation import Autocorrelation
from fastblp.postestimation.doubts import doubts, remarks
from fastblp.postestimation.fitted import FittedModel
from fastblp.postestimation.importance_sampling import PILOT_TOLERANCE, ImportanceSample
from fastblp.postestimation.optimal_instruments import Method, optimal_model
from fastblp.postestimation.review import check_small_sample, reviewed
from fastblp.problem.checks import about_units, confirmed, findings, restored, same_moments
from fastblp.problem.endogeneity import check_endogeneity
from fastblp.problem.fingerprint import digest
from fastblp.problem.problem import BLPProblem, BLPTrial
from fastblp.problem.specification import Options, Specification
from fastblp.problem.units import swayed_by_units
from fastblp.results import storage
from fastblp.results.storable import Storable
from fastblp.sharding.problem import estimate_on_cluster

_FIELDS = {item.name for part in (Utility, Options) for item in fields(part)}
#: The arguments that a constructor turns into something else. Any other without a field would be dropped unseen.
_READ_BY_CONSTRUCTORS = {"products", "columns", "types", "groups", "observed_group"}
_OLDER = (
    "This fit was saved with no taxes or ownership columns in the firms' conditions and no cost_differences among "
    "the instruments. A new fit has them."
)


class Evaluation:
    """A model at given parameters, as returned by ``evaluate``.

    Attributes
    ----------
    objective : float
        ``N g' W g``.
    """

    def __init__(self, problem: BLPProblem, point: Point) -> None:
        self._problem, self._point = problem, point
        self.objective = point.objective

    @property
    def params(self) -> pd.Series:
        """All parameters, with the linear ones that were concentrated out."""
        return pd.Series(self._point.values, self._problem.names, name="value", copy=True)

    @property
    def gradient(self) -> pd.Series:
        """The objective's derivatives in the parameters that were given, in the order of ``parameter_names``."""
        names = [name for name, given in zip(self._problem.names, self._point.given, strict=True) if given]
        return pd.Series(self._point.gradient, labels_of(names), name="gradient", copy=True)

    @property
    def moments(self) -> pd.Series:
        """The mean moments."""
        return pd.Series(self._point.moments, self._problem.moment_names, name="value", copy=True)

    @property
    def jacobian(self) -> pd.DataFrame:
        """The total derivatives of ``moments`` in the parameters that were given: the linear ones follow."""
        point = self._point
        jacobian = point.jacobian[:, point.given]
        jacobian = jacobian - point.jacobian[:, ~point.given] @ (point.regression @ jacobian)
        return pd.DataFrame(jacobian, self._problem.moment_names, self.gradient.index)

    @property
    def partial_jacobian(self) -> pd.DataFrame:
        """The derivatives of ``moments`` in each of all the parameters, with the others held."""
        return pd.DataFrame(self._point.jacobian, self._problem.moment_names, self._problem.names, copy=True)

    @cached_property
    def economy(self) -> Economy:
        """The markets at these parameters."""
        assert isinstance(self._point.trial, BLPTrial)
        return Economy(self._point.trial.state(self._point.values))

    def __repr__(self) -> str:
        return f"Evaluation(objective={self.objective:.7g})"


def _own(argument: Any) -> Any:
    """An argument with its lists and dicts copied, so that the user's later edits do not reach the model."""
    if type(argument) is dict:
        return {key: _own(item) for key, item in argument.items()}
    if type(argument) is list:
        return [_own(item) for item in argument]
    if isinstance(argument, Supply | Autocorrelation | Types):
        return replace(argument, **{item.name: _own(getattr(argument, item.name)) for item in fields(argument)})
    return argument


class Estimator(Storable[BLPResults[Any]]):
    def _build(self, arguments: dict[str, Any], table: Table | None = None, **more: Any) -> None:
        """Check a constructor's ``locals()``. ``table`` and ``more`` stand in for what it derives from them."""
        self._arguments = {
            name: value if name in ("products", "agents") else _own(value)
            for name, value in arguments.items()
            if name not in ("self", "__class__")
        }
        with serial_blas():
            given = Table(self._arguments["products"], columns=self._arguments["columns"]) if table is None else table
            known = self._arguments | more
            if unread := known.keys() - _FIELDS - _READ_BY_CONSTRUCTORS:
                raise TypeError(f"No field of Utility or Options takes {listing(sorted(unread))}.")
            utility, options = (
                {item.name: known[item.name] for item in fields(part) if item.name in known}
                for part in (Utility, Options)
            )
            self._specification = Specification(given, Utility(**utility), Options(**options))
            self._specification.notes += [*check_endogeneity(self._specification), *self._specification.demand.notes]
            self._specification.blocks = assemble(self._specification)
        # Snapshots take the place of the user's tables, which may be edited later.
        if table is None:
            self._arguments["products"] = given.data
        if self._arguments.get("agents") is not None and (agents := self._specification.demand.agents) is not None:
            self._arguments["agents"] = agents.data
        self._best: Floats | None = None

    def _replace(self, **changes: Any) -> Self:
        """The same model with some arguments changed."""
        return type(self)(**(self._arguments | changes))

    def _title(self) -> str:
        demand = self._specification.demand
        parts = ["random-coefficients"] * bool(demand.taste_terms) + ["nested"] * bool(demand.nesting) + ["logit"]
        return " ".join(parts).capitalize() + " with supply" * bool(self._specification.costs)

    def __repr__(self) -> str:
        products = self._specification.products
        sizes = f"{len(products.markets):,} markets, {len(products):,} rows, {len(self.parameter_names)} parameters"
        return f"<{type(self).__name__}: {self._title()}; {sizes}>"

    @property
    def parameter_names(self) -> list[str]:
        """The names of all parameters, in the order of the results."""
        return self._specification.parameters.names

    @property
    def best_so_far(self) -> pd.Series | None:
        """The best parameters of the latest fit's latest step, even if it was interrupted. Pass them as ``start``."""
        return None if self._best is None else pd.Series(self._best, self.parameter_names, name="estimate", copy=True)

    def _by_name(self, given: Any, argument: str) -> Any:
        return spread(self._specification.demand, given, argument)

    def _keep_best(self, values: Floats, objective: float) -> None:
        self._best = values

    def fit(
        self,
        *,
        start: Any = None,
        fixed: ByName | None = None,
        bounds: ByName | None = None,
        steps: int = 2,
        weighting: Any = "2sls",
        covariance: CovarianceKind = "robust",
        cluster: Hashable | Sequence[Hashable] | None = None,
        small_sample: bool = False,
        optimizer: str = "auto",
        starts: int = 1,
        seed: int | None = 0,
        progress: bool | None = None,
        executor: Any = None,
    ) -> BLPResults[Self]:
        """Estimate the model by GMM.

        Parameters
        ----------
        start : dict, Series or earlier results, optional
            Start values by name. The library finds the others. A start of zero is not a restriction.
        fixed : dict, optional
            Parameters to hold at given values.
        bounds : dict, optional
            ``(lower, upper)`` by name, with None for no bound. In all three, a key may stand for a family
            (``"sigma"``), or for a term in all groups (``"beta[prices]"``), and the narrower key counts. ``"sigma"``
            and ``"pi"`` also take matrices, laid out as ``results.sigma`` and ``results.pi``; NaN leaves an entry out.
        steps : int
            GMM steps. Each after the first has efficient weights at the estimates before it.
        weighting : {"2sls", "start", "continuous"} or matrix
            The first step's weights. ``"start"`` takes efficient ones at the start values, as micro moments always do.
            With ``"continuous"``, the last step has efficient weights at every value that it tries, and the steps
            before only find its start. That estimator has far less bias where instruments are many or weak, and more
            spread. Micro moments keep their covariance at the estimates.
        covariance : {"robust", "unadjusted"}
        cluster : column or list of two columns, optional
            Both apply to the weights and to the standard errors.
        small_sample : bool
            Errors and Student's intervals that allow for leverage, absorbed effects, estimated weights, few clusters
            and, with ``weighting="continuous"``, many instruments. The estimates stay as they are.
        optimizer : str
            ``"auto"`` is a Gauss-Newton trust region. SciPy's methods go by their names.
        starts, seed : int
            The number of starts, of which all but the first are random; see ``results.optima``.
        progress : bool, optional
            By default a long fit shows its progress in a terminal or a notebook.
        executor : concurrent.futures.Executor or Dask client, optional
            Runs several starts side by side. With one start, a Dask client shares the markets out over its workers.

        Returns
        -------
        BLPResults

        Examples
        --------
        >>> import fastblp as fb
        >>> model = fb.BLP(fb.datasets.nevo()[0], linear="0 + prices", absorb="product_ids")
        >>> model.fit(cluster="city_ids", small_sample=True).conf_int().round(1).to_dict("list")
        {'lower': [-34.4], 'upper': [-28.3]}

        References
        ----------
        Hansen, "Large Sample Properties of Generalized Method of Moments Estimators".

        Conlon and Gortmaker, "Best Practices for Differentiated Products Demand Estimation with PyBLP".
        """
        start, fixed, bounds = (
            self._by_name(start, "start"),
            self._by_name(fixed, "fixed"),
            self._by_name(bounds, "bounds"),
        )
        fixed = self._specification.demand.bases.held(fixed, "fixed")
        options = {name: value for name, value in locals().items() if name not in ("self", "small_sample")}
        check_small_sample(small_sample)
        with serial_blas():
            problem = BLPProblem(self._specification)
            self._check_fixed(fixed)
            if is_dask_client(executor) and starts == 1:
                fit = estimate_on_cluster(self._specification, executor, on_best=self._keep_best, **options)
            else:
                fit = self._estimate(problem, options)
            fit = reviewed(problem, confirmed(problem, self._arranged(problem, fit, options)), small_sample)
            problem.reset()
            assert isinstance(fit.trial, BLPTrial)
            state = fit.trial.state(fit.values)
            fitted = FittedModel(self, problem, fit, state)
            found = self._findings(problem, state, fit.free) + swayed_by_units(problem, fit, options) + doubts(fitted)
            notes = [*self._specification.notes, *about_units(problem, weighting), *(message for message, _ in found)]
            results = BLPResults(self, problem, fit, notes + remarks(fitted))
            results._solved = state
        warn_all(found)
        return results

    def _estimate(self, problem: BLPProblem, options: Mapping[str, Any]) -> Fit:
        return estimate(problem, on_best=self._keep_best, **options)

    def _check_fixed(self, fixed: ByName | None) -> None:
        """Refuse to estimate what no data of this kind can identify."""

    def _arranged(self, problem: BLPProblem, fit: Fit, options: Mapping[str, Any]) -> Fit:
        """The fit in its conventional form, where a model has several that are equivalent."""
        return fit

    def _findings(self, problem: BLPProblem, state: State, free: Flags) -> list[Finding]:
        return list(findings(problem, state, free))

    def evaluate(self, params: ByName | None = None, *, weighting: Any = None) -> Evaluation:
        """The model at given parameters. The same call always gives the same bits.

        Parameters
        ----------
        params : dict or Series
            Every nonlinear parameter. Linear ones are concentrated out unless they are given.
        weighting : matrix, optional
            By default the 2SLS weights, under which micro moments have none.

        Raises
        ------
        ConvergenceError
            If some market has no solution there.

        Examples
        --------
        >>> import fastblp as fb
        >>> model = fb.BLP(fb.datasets.nevo()[0], linear="0 + prices", absorb="product_ids")
        >>> round(model.evaluate({"beta[prices]": -30}).objective, 1)
        190.0
        """
        with serial_blas():
            problem = BLPProblem(self._specification)
            weights = None if weighting is None else check_matrix(weighting, problem)
            params = self._specification.demand.bases.held(self._by_name(params, "params"), "params", always=True)
            point = evaluate_at(problem, params, weights)
        if np.sum(~point.given) > problem.affine.sum():
            raise SpecificationError(
                f"There are too few instruments: {problem.affine.sum()} moments cannot determine "
                f"{np.sum(~point.given)} linear parameters. Add instruments, or give more parameters in params."
            )
        return Evaluation(problem, point)

    def optimal_instruments(
        self,
        params: ByName,
        *,
        method: Method = "approximate",
        draws: int = 20,
        seed: int | None = 0,
        keep: bool = False,
        expected_prices: Any = None,
    ) -> Self:
        """The same model with optimal instruments at given parameters, as in `evaluate`.

        Parameters
        ----------
        params : dict or Series
            Such as the true ones, in a Monte Carlo study.
        method, draws, seed, keep, expected_prices
            As in `BLPResults.optimal_instruments`.
        """
        point = self.evaluate(params)._point
        assert isinstance(point.trial, BLPTrial)
        return optimal_model(
            self, point.trial, point.values, np.ones(len(point.values), dtype=bool), method=method, draws=draws,
            seed=seed, keep=keep, expected_prices=expected_prices,
        )  # fmt: skip

    def _fingerprint(self) -> str:
        return digest(self._specification)

    def _load(self, document: dict[str, Any], path: storage.PathLike) -> BLPResults[Self]:
        # An importance sample is computed, so its last digits depend on the processor and no digest can know it.
        # The parameters' names and the moments at the estimates vouch for such a file.
        if isinstance(self._specification.utility.integration, ImportanceSample):
            with storage.unless_damaged(path):
                if list(document["state"]["params"].index) == self.parameter_names:
                    document = document | {"fingerprint": self._fingerprint()}
        return super()._load(document, path)

    def _restore(self, state: dict[str, Any], path: storage.PathLike) -> BLPResults[Self]:
        with serial_blas():
            problem = BLPProblem(self._specification)
            fit = restored(problem, state["fit"])
            # No digest sees the body of a user's function, or the columns that it or a micro moment reads.
            moments = fit.trial.moments(fit.values)
            sampled = isinstance(self._specification.utility.integration, ImportanceSample)
            least = PILOT_TOLERANCE if sampled else 0
            if len(moments) != len(fit.moments) or not same_moments(fit, moments, problem, least):
                if self._specification.has_older_moments:
                    return self._with_older_moments()._restore(state, path)
                raise DataError(
                    f"{path} was saved from other data or another specification: at its estimates, this model has "
                    "other moments. Check any functions among the arguments, and the columns of micro moments."
                )
            older = self._specification.options.older_moments and _OLDER not in state["model_notes"]
            return BLPResults(self, problem, fit, state["model_notes"] + [_OLDER] * older)

    def _with_older_moments(self) -> Self:
        older, now = copy.copy(self), self._specification
        with quietly():
            older._specification = Specification(now.table, now.utility, replace(now.options, older_moments=True))
        older._specification.blocks = assemble(older._specification)
        return older
