"""The `ProductLine` estimator, on the parts in ``fastblp.lines``."""
