"""Whether an integral has died away where its points end and, if not, whether it ever does.

A tail that is still heavy there may be that of a huge bound or of an infinite one. Only following
it much further out tells which.
"""

from collections.abc import Callable, Iterable, Iterator

import numpy as np

from covsel_dist.core.rows import Array
from covsel_dist.design.equations.expression import Call, Expression

EDGE = 8.0  # of a noise, beyond which most quantile functions overflow or round to their limit
ROUNDED = 1e-13  # a chance that has few digits left, if it was worked out as 1 − p
_ACCURATE = ("normal", "lognormal", "exponential", "weibull", "logistic", "laplace", "student_t")
# The points end at about this weight, and at this noise if it stops at the edge.
_WEIGHT, _NOISE = 1e-20, 6.6
_SHARE = 0.03  # of the integral, that may come from beyond
_RANDOM_RAYS, _MOST_AXES, _STARTS = 64, 32, 4


def accurate_noises(equations: Iterable[Expression]) -> Iterator[str]:
    """Those whose draws keep their digits beyond the edge."""
    for node in equations:
        if isinstance(node, Call):
            if node.noise and node.function in _ACCURATE:
                yield node.noise
            yield from accurate_noises(node.args)


def depths(weights: Array, stopped: Array) -> Array:
    """How far out each point is, with 1 for the end. `stopped` has the noises that stop early."""
    by_noise = (stopped**2).max(axis=0, initial=0) / _NOISE**2
    return np.maximum(np.log(weights) / np.log(_WEIGHT), by_noise)


def shares(terms: Array, depths: Array) -> tuple[float, float]:
    """Of their sum, what lies beyond the end, and in the stretch before it."""
    far, both = (terms[depths > k].sum() / (terms.sum() or 1.0) for k in (1, 0.62))
    return far, both - far


def dies_away(far: float, nearer: float) -> bool:
    return far <= min(_SHARE, max(1e-4, nearer / 2))


def rays(along: Array, causes: Array, is_smooth: Array) -> tuple[Array, Array]:
    """Starts and unit vectors, as noises by rays, that move only the smooth noises among `causes`.

    They run `along` the log odds, along axes, and at random. The starts differ in the other noises.
    """
    rng, moved = np.random.default_rng(0), causes & is_smooth
    axes = np.flatnonzero(moved)[:_MOST_AXES, None] == np.arange(len(moved))
    vectors = np.vstack([along, axes, rng.standard_normal((_RANDOM_RAYS, len(moved))) * moved])
    vectors = np.tile(np.vstack([vectors, -vectors]), (_STARTS, 1)).T
    starts = rng.standard_normal(vectors.shape) * ~is_smooth[:, None]
    return starts, vectors / np.linalg.norm(vectors, axis=0).clip(1e-300)


def diverges(log_terms: Callable[[float], Array], reach: float) -> bool:
    """Whether, on some ray, the terms times the normal density neither fall nor are turning down.

    `log_terms` takes the distance. In the case on the border, the mean of 1 / Φ, the logarithm
    rises as log r does, which bends by log(3/4) = −0.29 over these three points.
    """
    near, middle, far = (log_terms(r) - r**2 / 2 for r in reach * np.array([1, 2, 3]) / 3)
    rise, bend = far - middle, far - 2 * middle + near
    return bool((np.isfinite(bend) & (rise > -0.01) & (bend > -0.3)).any())
