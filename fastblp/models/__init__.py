"""The estimators, which put the other packages together. Internal."""
