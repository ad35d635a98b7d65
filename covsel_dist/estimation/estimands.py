"""Moved to `core`."""

from covsel_dist.core.effects import *  # noqa: F403
