"""Estimators for the time to an event. Each gives two survival curves, and all else follows."""
