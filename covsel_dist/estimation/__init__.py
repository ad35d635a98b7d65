"""Treatment effects from arrays: propensity scores, matching, weighting, doubly robust."""
