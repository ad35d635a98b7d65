"""Moved to `core`."""

from covsel_dist.core.rows import *  # noqa: F403
