"""Solved markets: elasticities, costs, surplus, counterfactuals and simulation. Internal."""
