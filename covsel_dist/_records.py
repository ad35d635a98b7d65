"""Moved to `core`."""

from covsel_dist.core.records import *  # noqa: F403
