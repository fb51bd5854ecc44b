"""What the results of all estimators have in common."""

import math
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd

from fastblp._checks import check_level
from fastblp._errors import SpecificationError, listing, suggestion
from fastblp._names import ByName, labels_of, resolve_numbers
from fastblp._types import Floats
from fastblp.data.ids import as_list
from fastblp.gmm.hypothesis import HypothesisTest, SmallSampleTest, critical_value, p_values
from fastblp.results import storage
from fastblp.results.summary import Summary, fact, number

#: The arguments of `Results` that a saved file holds: ``{key: state[key] for key in STORED}``.
STORED = ("title", "params", "cov", "objective", "converged", "diagnostics", "facts", "notes", "fixed")


class Diagnostics(Mapping[str, Any]):
    """How a fit went. Read a figure as ``diagnostics["seconds"]`` or as ``diagnostics.seconds``."""

    def __init__(self, figures: Mapping[str, Any]) -> None:
        self._figures = dict(figures)

    def __getitem__(self, name: str) -> Any:
        return self._figures[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._figures)

    def __len__(self) -> int:
        return len(self._figures)

    def __getattr__(self, name: str) -> Any:
        figures = self.__dict__.get("_figures", {})
        if name not in figures:
            raise AttributeError(f"There is no diagnostic {name!r}.{suggestion(name, figures)}")
        return figures[name]

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self._figures]

    def __repr__(self) -> str:
        width = max(map(len, self._figures), default=0)
        return "\n".join(f"{name:<{width}}  {fact(value)}" for name, value in self._figures.items())


class Results:
    """Estimates and their inference, as returned by ``fit``.

    Attributes
    ----------
    objective : float
        The criterion at the estimates.
    converged : bool
        Whether the first-order conditions hold and every inner problem was solved.
    diagnostics : mapping
        Counts and timings, also readable as attributes.
    """

    #: Each parameter's degrees of freedom, where intervals are Student's.
    _freedom: Floats | None = None

    def __init__(
        self,
        *,
        title: str,
        params: pd.Series | Mapping[str, float],
        cov: pd.DataFrame | Floats,
        objective: float,
        converged: bool,
        diagnostics: Mapping[str, Any],
        facts: Mapping[str, object],
        notes: Sequence[str],
        fixed: Collection[str] = (),
        fingerprint: storage.Fingerprint = "",
        estimator: str | None = None,
    ) -> None:
        names = as_list(params.index) if isinstance(params, pd.Series) else list(params)
        self._name_list, self._names = names, labels_of(names, "parameter")
        self._values = np.array(params if isinstance(params, pd.Series) else list(params.values()), dtype=float)
        if isinstance(cov, pd.DataFrame) and not all(labels.equals(self._names) for labels in cov.axes):
            cov = cov.reindex(index=names, columns=names)
        self._cov = np.array(cov, dtype=float)
        self.objective = float(objective)
        self.converged = bool(converged)
        self.diagnostics = Diagnostics(diagnostics)
        self._title = title
        self._facts = dict(facts)
        self._notes = list(notes)
        self._fixed = [name for name in names if name in fixed]
        self._fingerprint = fingerprint
        # Saved files carry this name. By default, ProductLineResults belong to ProductLine.
        self._estimator = estimator or type(self).__name__.removesuffix("Results") or title

    @property
    def params(self) -> pd.Series:
        """The estimates by name, with the fixed parameters."""
        return pd.Series(self._values, index=self._names, name="estimate", copy=True)

    @property
    def std_errors(self) -> pd.Series:
        """Standard errors. NaN where one would mean nothing, as for a parameter that is fixed or on a bound."""
        return pd.Series(self._errors(), index=self._names, name="std_error")

    def _errors(self) -> Floats:
        fixed, variances = set(self._fixed), self._cov.diagonal()
        known = (variances >= 0) & np.array([name not in fixed for name in self._name_list], dtype=bool)
        return np.sqrt(np.where(known, variances, np.nan))

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance matrix of the estimates."""
        return pd.DataFrame(self._cov, index=self._names, columns=self._names.rename(None), copy=True)

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """Confidence intervals that cover with probability ``level``, in columns ``lower`` and ``upper``."""
        check_level(level)
        margins = critical_value(level, self._freedom) * self.std_errors.to_numpy()
        return pd.DataFrame({"lower": self._values - margins, "upper": self._values + margins}, index=self._names)

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """One row per parameter: ``estimate``, ``std_error``, ``statistic``, ``p_value``, ``lower``, ``upper``."""
        estimates, errors = self.params, self.std_errors
        statistics = estimates / errors
        tails = p_values(statistics.to_numpy(), self._freedom)
        table = pd.DataFrame({"estimate": estimates, "std_error": errors, "statistic": statistics, "p_value": tails})
        return table.assign(**self.conf_int(level))

    def summary(self) -> Summary:
        """The fit as a table, with everything that a reader should know about it underneath."""
        rows = [["", "estimate", "std. error", "z" if self._freedom is None else "t", "p-value", "[2.5%", "97.5%]"]]
        for name, estimate, error, statistic, p_value, lower, upper in self.tidy().itertuples():
            if math.isnan(error):
                inference = ["fixed" if name in self._fixed else "n/a", "", "", "", ""]
            else:
                z = f"{statistic:.2f}" if abs(statistic) < 1e6 else number(statistic, 2)
                inference = [number(error), z, f"{p_value:.3f}", number(lower, 4), number(upper, 4)]
            rows.append([str(name), number(estimate), *inference])
        own = {"Objective": self.objective, "Converged": self.converged}
        named = {str(name).lower() for name in self._facts}
        facts = {**self._facts, **{name: value for name, value in own.items() if name.lower() not in named}}
        return Summary(self._title if self.converged else f"{self._title} (NOT CONVERGED)", facts, rows, self._notes)

    def wald(self, restrictions: ByName | Callable[[pd.Series], Any]) -> HypothesisTest:
        """Test restrictions jointly.

        Parameters
        ----------
        restrictions : dict or callable
            Values by parameter name, or a function of ``params`` that gives one or more numbers, all zero under the
            null hypothesis. A function is linearized at the estimates.

        Returns
        -------
        HypothesisTest
            With ``statistic``, ``df`` and ``p_value``.

        Examples
        --------
        >>> import fastblp as fb
        >>> results = fb.BLP(fb.datasets.nevo()[0], linear="0 + prices", absorb="product_ids").fit()
        >>> round(results.wald({"beta[prices]": -29}).p_value, 2)
        0.3

        References
        ----------
        Newey and McFadden, "Large Sample Estimation and Hypothesis Testing".
        """
        errors = self.std_errors.to_numpy()
        if callable(restrictions):
            gaps, jacobian = self._linearize(restrictions, errors)
        else:
            nulls = resolve_numbers(restrictions, list(self._names), argument="restrictions")
            gaps = self._values[list(nulls)] - list(nulls.values())
            jacobian = np.eye(len(errors))[list(nulls)]
        if not gaps.size:
            raise SpecificationError("There are no restrictions to test.")
        used = jacobian.any(axis=0)
        # A function may use a fixed parameter as the constant that it is.
        if callable(restrictions):
            used &= ~self._names.isin(self._fixed)
        if (unknown := used & np.isnan(errors)).any():
            raise SpecificationError(f"Cannot test {listing(self._names[unknown])}: there is no standard error.")
        variance = jacobian[:, used] @ self._cov[np.ix_(used, used)] @ jacobian[:, used].T
        spread = np.sqrt(np.abs(np.diag(variance)))
        if not spread.all() or np.linalg.eigvalsh(correlation := variance / np.outer(spread, spread))[0] < 1e-12:
            raise SpecificationError(
                "The restrictions have a singular covariance: one repeats others, or involves no estimated parameter."
            )
        statistic = (gaps / spread) @ np.linalg.solve(correlation, gaps / spread)
        if self._freedom is None:
            return HypothesisTest("Wald test", float(statistic), gaps.size)
        return SmallSampleTest("Wald test", float(statistic), gaps.size, float(self._freedom[used].min()))

    def _linearize(self, function: Callable[[pd.Series], Any], errors: Floats) -> tuple[Floats, Floats]:
        def at(change: Floats | float) -> Floats:
            gaps = np.asarray(function(pd.Series(self._values + change, index=self._names)), dtype=float).ravel()
            if not np.isfinite(gaps).all():
                raise SpecificationError("The restrictions are not finite at or next to the estimates.")
            return gaps

        gaps = at(0.0)
        sizes = np.where(self._values == 0, np.inf, np.abs(self._values))
        # Steps stay well short of zero, where ratios and logarithms break down.
        steps = 1e-3 * np.fmin(np.maximum(errors, 1e-3 * np.abs(self._values)), sizes)
        steps[~np.isfinite(steps) | (steps == 0)] = 1e-6
        jacobian = [(8 * (at(h) - at(-h)) - (at(2 * h) - at(-2 * h))) / (12 * h.sum()) for h in np.diag(steps)]
        return gaps, np.column_stack(jacobian)

    def save(self, path: storage.PathLike) -> None:
        """Write the results to one JSON file, from which ``model.load(path)`` gives them back."""
        common = {
            "title": self._title,
            "params": self.params,
            "cov": self.cov,
            "objective": self.objective,
            "converged": self.converged,
            "diagnostics": self.diagnostics,
            "facts": self._facts,
            "notes": self._notes,
            "fixed": self._fixed,
        }
        storage.write(path, common | self._state(), estimator=self._estimator, fingerprint=self._fingerprint)

    def _state(self) -> dict[str, Any]:
        """What a subclass adds to a saved file: numbers, text, arrays, tables, and lists and dicts of them."""
        return {}

    def __copy__(self) -> Self:
        # The default would go through __getstate__, and compute the fingerprint.
        other = object.__new__(type(self))
        other.__dict__.update(self.__dict__)
        return other

    def __getstate__(self) -> dict[str, Any]:
        # A lazy fingerprint may be a closure, which would not pickle.
        if callable(self._fingerprint):
            self._fingerprint = self._fingerprint()
        return self.__dict__

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()
