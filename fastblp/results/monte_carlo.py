"""Monte Carlo studies of any estimator on any simulator."""

import math
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from fastblp._checks import MOST_REPETITIONS, check_count, check_level
from fastblp._errors import ConvergenceError, DataError, SpecificationError, listing
from fastblp._names import ByName
from fastblp._parallel import run_study
from fastblp._types import Floats
from fastblp.data.ids import as_list
from fastblp.gmm.hypothesis import critical_value
from fastblp.results.base import Results

_COLUMNS = ["estimate", "std_error", "truth"]


@dataclass(frozen=True, repr=False)
class MonteCarloStudy:
    """What `monte_carlo` found.

    Attributes
    ----------
    estimates, std_errors, truths : DataFrame
        Replications × quantities, without the replications that failed. NaN where one was not given.
    failures : Series
        Why each of the other replications failed.
    seeds : Series
        Each replication's seed, with which to repeat it alone.
    level : float
        That of the intervals whose coverage is measured.
    """

    estimates: pd.DataFrame
    std_errors: pd.DataFrame
    truths: pd.DataFrame
    failures: pd.Series
    seeds: pd.Series
    level: float

    @property
    def _covered(self) -> pd.DataFrame:
        slack = critical_value(self.level) * self.std_errors - (self.estimates - self.truths).abs()
        return (slack >= 0).astype(float).where(slack.notna())

    @property
    def coverage(self) -> float:
        """How often the intervals cover the truth, pooled over all quantities that have standard errors."""
        covered = self._covered
        return float(covered.sum().sum() / count) if (count := covered.count().sum()) else float("nan")

    @property
    def table(self) -> pd.DataFrame:
        """One row per quantity.

        The columns are the mean ``truth``; the estimates' ``mean``; their ``bias`` and its own Monte Carlo error,
        ``bias_error``; their ``std_dev`` and ``rmse``; the mean ``std_error``; ``coverage``; and ``failures``, the
        replications without an estimate of it.
        """
        errors = self.estimates - self.truths
        columns = {
            "truth": self.truths.mean(),
            "mean": self.estimates.mean(),
            "bias": errors.mean(),
            "bias_error": errors.std() / np.sqrt(errors.count()),
            "std_dev": self.estimates.std(),
            "rmse": np.sqrt((errors**2).mean()),
            "std_error": self.std_errors.mean(),
            "coverage": self._covered.mean(),
            "failures": len(self.seeds) - self.estimates.count(),
        }
        return pd.DataFrame(columns)

    def __repr__(self) -> str:
        head = f"Monte Carlo: {len(self.seeds)} replications, {len(self.failures)} failed"
        if not np.isnan(self.coverage):
            head += f"; {100 * self.level:g}% intervals cover {self.coverage:.1%}"
        return f"{head}\n{self.table.to_string(float_format='{:.4g}'.format, na_rep='')}"


@dataclass(frozen=True)
class _Replication:
    simulate: Callable[[int], Any]
    estimate: Callable[[Any], Any]
    truth: Any

    def __call__(self, seed: int) -> dict[Hashable, Floats] | str:
        """Each quantity's `_COLUMNS`, or why there are none."""
        try:
            simulation = self.simulate(seed)
            results = self.estimate(simulation)
        except (ConvergenceError, DataError, np.linalg.LinAlgError) as error:
            return f"{type(error).__name__}: {error}"
        if not isinstance(results, pd.Series | pd.DataFrame) and not getattr(results, "converged", True):
            return "The fit did not converge."
        table, truth = _tabulate(results), self.truth
        if truth is None and not isinstance(simulation, pd.Series | pd.DataFrame):
            truth = getattr(simulation, "params", None)
        elif callable(truth):
            truth = truth(simulation)
        if truth is not None:
            truth = truth if isinstance(truth, pd.Series) else pd.Series(truth, dtype=float)
            for name, value in zip(as_list(truth.index), truth.tolist(), strict=True):
                if name in table and math.isnan(table[name][-1]):
                    table[name][-1] = value
        return table


def _tabulate(results: Any) -> dict[Hashable, Floats]:
    if isinstance(results, Results):  # without frames, which would cost a tenth of a small fit
        rows = np.array([results._values, results._errors(), [np.nan] * len(results._values)]).T
        return dict(zip(results._name_list, rows, strict=True))
    if isinstance(results, Mapping | pd.Series):
        results = pd.DataFrame({"estimate": pd.Series(results, dtype=float)})
    elif not isinstance(results, pd.DataFrame) and hasattr(results, "params"):
        results = pd.DataFrame({"estimate": results.params, "std_error": getattr(results, "std_errors", np.nan)})
    if not isinstance(results, pd.DataFrame) or "estimate" not in results or not results.index.is_unique:
        raise SpecificationError(
            "estimate must return results, a dict or Series of numbers, or a DataFrame with a column 'estimate' and "
            f"one row for each name, not this {type(results).__name__}."
        )
    return dict(zip(results.index, results.reindex(columns=_COLUMNS).to_numpy(float, copy=True), strict=True))


def monte_carlo(
    simulate: Callable[[int], Any],
    estimate: Callable[[Any], Any],
    *,
    replications: int = 200,
    seed: int = 0,
    truth: ByName | Callable[[Any], ByName] | None = None,
    level: float = 0.95,
    executor: Any = None,
    progress: bool | None = None,
) -> MonteCarloStudy:
    """Run ``estimate(simulate(seed))`` many times, and tabulate bias, spread, coverage and failures.

    A replication fails if its fit does not converge, or it raises `ConvergenceError`, `DataError` or NumPy's
    ``LinAlgError``. Any other error stops the study, and so does the failure of all replications. Ctrl-C or the
    loss of the executor ends it early, with the finished replications and a `ConvergenceWarning`.

    Parameters
    ----------
    simulate : callable
        From a whole number, the seed, to data of any kind.
    estimate : callable
        From those data to results with ``params`` and ``std_errors``; or to a dict or Series of estimates; or to a
        DataFrame by name with the column ``estimate``, and optionally ``std_error`` and ``truth``.
    replications, seed : int
        A replication's seed depends on ``seed`` and its own number alone, so a longer study extends a shorter one.
    truth : dict, Series or callable, optional
        The true values by name, or a function that gives them from the data. By default the data's ``params``.
    level : float
        That of the normal intervals whose coverage is measured.
    executor : concurrent.futures.Executor or Dask client, optional
        Runs replications side by side, with the same numbers. For processes, the functions must pickle.
    progress : bool, optional
        Whether to show a progress bar. By default a long run shows one in a terminal or a notebook.

    Returns
    -------
    MonteCarloStudy

    Examples
    --------
    >>> import fastblp as fb
    >>> study = fb.monte_carlo(
    ...     lambda seed: fb.simulate_discrimination(seed, draws=10),
    ...     lambda market: fb.DiscriminationBLP(market.products, **market.specification).fit(),
    ...     replications=3,
    ... )
    >>> study.table.loc["sigma[prices]", ["truth", "mean"]].round(1).tolist()
    [0.4, 0.4]
    """
    check_count("replications", replications, 1, MOST_REPETITIONS)
    check_count("seed", seed, 0)
    check_level(level)
    if not (callable(simulate) and callable(estimate)):
        raise SpecificationError("simulate and estimate must be functions: of a seed, and of what simulate returns.")
    seeds = [int(np.random.SeedSequence([seed, number]).generate_state(1)[0]) for number in range(replications)]
    task = _Replication(simulate, estimate, truth)
    outcomes = run_study(task, seeds, executor=executor, progress=progress, label="Replications")
    failures = {number: outcome for number, outcome in outcomes.items() if isinstance(outcome, str)}
    tables = {number: outcome for number, outcome in outcomes.items() if number not in failures}
    if not tables:
        raise ConvergenceError(f"Every replication failed. {listing(dict.fromkeys(failures.values()), 2)}")
    names = list(dict.fromkeys(name for table in tables.values() for name in table))
    absent = np.full(len(_COLUMNS), np.nan)
    stacked = np.array([[table.get(name, absent) for name in names] for table in tables.values()])
    index = pd.Index(list(tables), name="replication")
    estimates, std_errors, truths = (pd.DataFrame(stacked[:, :, part], index, names) for part in range(len(_COLUMNS)))
    return MonteCarloStudy(
        estimates,
        std_errors,
        truths,
        pd.Series(failures, dtype=object, name="failure").rename_axis("replication"),
        pd.Series({number: seeds[number] for number in outcomes}, name="seed").rename_axis("replication"),
        level,
    )
