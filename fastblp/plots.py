"""Pictures of an economy. Each takes ``ax=`` and returns its Matplotlib axes."""

from fastblp.report.economy_plots import discounts, diversion, elasticities, price_changes, tastes

__all__ = ["discounts", "diversion", "elasticities", "price_changes", "tastes"]
