"""Moved to `core`."""

from covsel_dist.core.step import *  # noqa: F403
