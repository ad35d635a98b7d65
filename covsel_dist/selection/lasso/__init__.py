"""Selection by the cross-validated lasso."""
