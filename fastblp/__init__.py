"""Demand and supply for differentiated products, also where the prices that buyers paid are not observed."""

import importlib as _importlib
import typing as _typing

from fastblp import datasets, instruments, kernels, plots
from fastblp._errors import (
    ConvergenceError,
    ConvergenceWarning,
    DataError,
    DataWarning,
    EconomyWarning,
    IdentificationWarning,
    SpecificationError,
)
from fastblp._include import get_include
from fastblp.data.proxy import shares_from_proxy
from fastblp.economy.designs import simulate_discrimination, simulate_latent_groups
from fastblp.economy.economy import Economy
from fastblp.economy.simulation import Simulation, simulate
from fastblp.economy.supply import Supply
from fastblp.models.autocorrelation import Autocorrelation
from fastblp.models.blp import BLP
from fastblp.models.discrimination import DiscriminationBLP
from fastblp.models.estimator import Evaluation
from fastblp.models.flexible import FlexibleBLP
from fastblp.models.latent import LatentGroupsBLP
from fastblp.models.micro import MicroMoment, Survey
from fastblp.models.price_loop import PriceLoop
from fastblp.models.price_moments import PriceMoment
from fastblp.models.pricing_test import DiscriminationTest
from fastblp.models.results import BLPResults
from fastblp.report.bootstrap import Bootstrap
from fastblp.report.monte_carlo import monte_carlo
from fastblp.report.table import table
from fastblp.tastes.grid import Types
from fastblp.tastes.integration import MLHS, GaussHermite, Halton, Integration, MonteCarlo, Sobol, SparseGrid
from fastblp.tastes.shapes import Polynomial, Spline, Steps

if _typing.TYPE_CHECKING:
    from fastblp.averages.quality import QualityAdjustment
    from fastblp.averages.simulation import simulate_seller
    from fastblp.lines.simulation import simulate_product_lines
    from fastblp.models.average_price.model import AveragePriceCorrection
    from fastblp.models.average_price.results import AveragePriceResults
    from fastblp.models.product_line.model import ProductLine
    from fastblp.models.product_line.results import ProductLineResults
else:
    # The two estimators that are not BLP models are a quarter of the import, so they wait until they are named.
    _WAITING = {
        "QualityAdjustment": "averages.quality",
        "simulate_seller": "averages.simulation",
        "simulate_product_lines": "lines.simulation",
        "AveragePriceCorrection": "models.average_price.model",
        "AveragePriceResults": "models.average_price.results",
        "ProductLine": "models.product_line.model",
        "ProductLineResults": "models.product_line.results",
    }

    def __getattr__(name: str) -> object:
        if name not in _WAITING:
            raise AttributeError(f"module 'fastblp' has no attribute {name!r}")
        return getattr(_importlib.import_module(f"fastblp.{_WAITING[name]}"), name)

    def __dir__() -> list[str]:
        return [*globals(), *_WAITING]


__version__ = "0.1.0"

__all__ = [
    "BLP",
    "MLHS",
    "Autocorrelation",
    "AveragePriceCorrection",
    "AveragePriceResults",
    "BLPResults",
    "Bootstrap",
    "ConvergenceError",
    "ConvergenceWarning",
    "DataError",
    "DataWarning",
    "DiscriminationBLP",
    "DiscriminationTest",
    "Economy",
    "EconomyWarning",
    "Evaluation",
    "FlexibleBLP",
    "GaussHermite",
    "Halton",
    "IdentificationWarning",
    "Integration",
    "LatentGroupsBLP",
    "MicroMoment",
    "MonteCarlo",
    "Polynomial",
    "PriceLoop",
    "PriceMoment",
    "ProductLine",
    "ProductLineResults",
    "QualityAdjustment",
    "Simulation",
    "Sobol",
    "SparseGrid",
    "SpecificationError",
    "Spline",
    "Steps",
    "Supply",
    "Survey",
    "Types",
    "datasets",
    "get_include",
    "instruments",
    "kernels",
    "monte_carlo",
    "plots",
    "shares_from_proxy",
    "simulate",
    "simulate_discrimination",
    "simulate_latent_groups",
    "simulate_product_lines",
    "simulate_seller",
    "table",
]
