"""Moved to `core`."""

from covsel_dist.core.sample import *  # noqa: F403
