"""The outcome of a test."""

from dataclasses import dataclass


@dataclass(frozen=True)
class HypothesisTest:
    """A test whose statistic is chi-squared under the null hypothesis.

    Attributes
    ----------
    name : str
        Which test it is.
    statistic : float
    df : int
        Degrees of freedom.
    """

    name: str
    statistic: float
    df: int

    @property
    def p_value(self) -> float:
        """The probability of a larger statistic under the null hypothesis."""
        from scipy.special import chdtrc

        return float(chdtrc(self.df, self.statistic))

    def __repr__(self) -> str:
        return f"{self.name}: chi2({self.df}) = {self.statistic:.6g}, p = {self.p_value:.4g}"
