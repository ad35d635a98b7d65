"""Moved to `core`."""

from covsel_dist.core.errors import *  # noqa: F403
