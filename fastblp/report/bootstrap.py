"""The draws of a parametric bootstrap, and what they say."""

import numpy as np
import pandas as pd

from fastblp._errors import SpecificationError
from fastblp._names import is_number


class Bootstrap:
    """A function of the economy at the estimates, and at parameters drawn around them.

    Attributes
    ----------
    estimate : Series
        The function's values at the estimates. Those of a table are labelled by row and column.
    draws : DataFrame
        Its values, with a row for each draw that succeeded.
    params : DataFrame
        The parameters of every draw.
    failures, warnings : Series
        By draw: why it failed, and what its economy warned of.
    """

    def __init__(
        self,
        estimate: pd.Series,
        draws: pd.DataFrame,
        params: pd.DataFrame,
        failures: dict[int, str],
        warnings: dict[int, str],
    ) -> None:
        self.estimate, self.draws, self.params = estimate.rename("estimate"), draws, params
        self.failures = pd.Series(failures, dtype=object, name="cause").rename_axis("draw")
        self.warnings = pd.Series(warnings, dtype=object, name="warning").rename_axis("draw")

    @property
    def std_errors(self) -> pd.Series:
        """The standard deviation of the draws."""
        return self.draws.std().rename("std_error")

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """The ``lower`` and ``upper`` percentiles of the draws."""
        if not (is_number(level) and 0 < level < 1):
            raise SpecificationError(f"level must be between 0 and 1, such as 0.95, not {level!r}.")
        ends = np.quantile(self.draws.to_numpy(), [(1 - level) / 2, (1 + level) / 2], axis=0)
        return pd.DataFrame(ends.T, self.estimate.index, ["lower", "upper"])

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """Estimates, standard errors and intervals in one table."""
        table = self.conf_int(level)
        table.insert(0, "estimate", self.estimate.to_numpy())
        table.insert(1, "std_error", self.std_errors.to_numpy())
        return table

    def _title(self) -> str:
        return f"Parametric bootstrap: {len(self.params):,} draws, {len(self.failures):,} failed; 95% intervals"

    def __repr__(self) -> str:
        return f"{self._title()}\n{self.tidy()}"

    def _repr_html_(self) -> str:
        return f"<p>{self._title()}</p>{self.tidy().to_html(max_rows=60)}"
