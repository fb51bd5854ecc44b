"""Moments to estimates: weighting, optimization, covariance and tests. Knows nothing about demand. Internal."""
