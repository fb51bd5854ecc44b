"""Better instruments, draws and errors, from a first fit."""

from typing import TYPE_CHECKING, Any

from fastblp.models.fitted import Fitted
from fastblp.models.optimal import Method, optimal_model

if TYPE_CHECKING:
    from fastblp.models.estimator import Estimator


class RefinementMethods(Fitted):
    def optimal_instruments(
        self,
        *,
        method: Method = "approximate",
        draws: int = 20,
        seed: int | None = 0,
        keep: bool = False,
        expected_prices: Any = None,
    ) -> "Estimator":
        """The same model with feasible optimal instruments. Fit it with ``start=results``.

        Each estimated parameter gets one instrument in each equation: the expected derivative of the errors in it,
        weighted by the inverse covariance of a product's errors (each group's xi, and the cost shock). It makes one
        moment for all groups together, so a model without a supply side is exactly identified.

        Parameters
        ----------
        method : {"approximate", "normal", "empirical"}
            The expectation is taken at errors of zero, over normal errors, or over resampled residuals.
        draws, seed : int
            The number of those samples, and their seed.
        keep : bool
            Whether the model's first instruments stay beside the new ones.
        expected_prices : column or array, optional
            By default, the equilibrium at the costs that the supply side predicts or, where prices are unobserved,
            that the instruments predict. Otherwise, or if costs depend on quantity, fitted values on the instruments.
        """
        options = {name: value for name, value in locals().items() if name != "self"}
        return optimal_model(self._model, self._trial, self._fit.values, self._fit.free, **options)
