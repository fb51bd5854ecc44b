"""The `AveragePriceCorrection` estimator, on the parts in ``fastblp.averages``."""
