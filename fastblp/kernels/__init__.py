"""The compiled kernels, for use in other code: arrays in, arrays out, and the GIL released."""

from fastblp.kernels._arrays import Equilibrium, Inversion, equilibrium, info, invert, markups, shares

__all__ = ["Equilibrium", "Inversion", "equilibrium", "info", "invert", "markups", "shares"]
