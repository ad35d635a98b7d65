"""The kernel selector: bandwidths chosen by leave-one-out cross-validation."""
