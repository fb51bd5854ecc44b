"""A fit as the methods of this package see it."""

from dataclasses import dataclass
from typing import Any, ClassVar, Generic, Protocol, Self, TypeVar

import numpy as np

from fastblp._errors import Finding
from fastblp._linalg import root
from fastblp._types import Flags, Floats
from fastblp.economy.state import State
from fastblp.gmm.covariance import sensitivity
from fastblp.gmm.fit import Fit
from fastblp.problem.problem import BLPProblem, BLPTrial
from fastblp.problem.specification import Specification


class Model(Protocol):
    """A BLP estimator, as far as its results need it."""

    _name: ClassVar[str]
    _specification: Specification
    #: The constructor's arguments.
    _arguments: dict[str, Any]

    def _replace(self, **changes: Any) -> Self:
        """The same model with some arguments changed."""

    def _findings(self, problem: BLPProblem, state: State, free: Flags) -> list[Finding]: ...

    def _title(self) -> str: ...

    def _fingerprint(self) -> str: ...


M = TypeVar("M", bound=Model)


@dataclass(frozen=True)
class FittedModel(Generic[M]):
    """``state`` is the economy at the fit's estimates."""

    model: M
    problem: BLPProblem
    fit: Fit
    state: State

    @property
    def specification(self) -> Specification:
        return self.problem.specification

    @property
    def trial(self) -> BLPTrial:
        assert isinstance(self.fit.trial, BLPTrial)
        return self.fit.trial

    def influence(self) -> Floats:
        """From a change in the mean moments to that in the estimates. Those that are fixed or on a bound stay."""
        fit, estimated = self.fit, self.fit.free & ~self.fit.on_bound
        factor, sizes = root(fit.weights), np.maximum(self.problem.scales, np.abs(fit.values))
        influence = np.zeros(fit.jacobian.shape[::-1])
        influence[estimated] = -sensitivity(factor @ fit.jacobian[:, estimated], sizes[estimated], 0.0).inverse @ factor
        return influence
