"""Moved to `core`."""

from covsel_dist.core.methods import *  # noqa: F403
