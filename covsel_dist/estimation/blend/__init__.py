"""The recommended estimator: `estimator` averages the chains that `chain` fits."""
