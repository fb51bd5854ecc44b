"""Confidence intervals for functions of the economy."""

from fastblp.models.fitted import Fitted


class BootstrapMethods(Fitted):
    pass
