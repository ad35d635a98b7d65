"""What the equations say of any estimator: efficiency bounds, and control variates."""
