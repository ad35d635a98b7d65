"""Bayesian model averaging over sums of terms: the regression behind `bma` and `blend`.

A term is a product of up to three factors, each a line, curve, step or hinge in one covariate. It
is shared by the treatment's arms, or belongs to one. Its coefficient is 0, or normal with one of
a few variances. There are far too many terms to visit, so rounds of screening gather a pool of
plausible ones, and a Gibbs sampler averages over the models that the pool can make.
"""
