"""Covariate selection on arrays: the two algorithms and their selectors."""
