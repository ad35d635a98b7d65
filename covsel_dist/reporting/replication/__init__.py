"""A published table beside a study's results.

`layout` finds the table's `figures` and their labels, which the `vocabulary` reads. `matching`
pairs each with ours, and `verdicts` says whether the two agree.
"""
