"""The distribution function that censored data give with no model.

With limits on one side it is Kaplan and Meier's. Otherwise it is Turnbull's (1976), which puts mass only on
the stretches that some row's range opens and the next end closes, and does not say where within them.
"""

import numpy as np

_MOST_STEPS, _SETTLED = 2000, 1e-6  # of Turnbull's iteration; a smaller change does not show in a picture


def empirical(ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For `ends` (m, 2): the corners of the curve, as values that may be infinite and the shares below."""
    edges = np.unique(ends)
    # Place 2i is the i-th edge, and 2i + 1 lies between it and the next. A range leaves out its own ends.
    ranged = ends[:, 0] < ends[:, 1]
    first, last = (2 * np.searchsorted(edges, ends) + np.outer(ranged, [1, -1])).T
    opening, closing = np.unique(first), np.unique(last)
    closed = closing[np.searchsorted(closing, opening)]
    innermost = closed < np.append(opening[1:], np.inf)
    opening, closed = opening[innermost], closed[innermost]
    start, stop, size = np.searchsorted(opening, first), np.searchsorted(closed, last, "right"), len(opening)
    if np.isinf(ends[ranged, 1]).all():
        below = _product_limit(start[~ranged], start[ranged], size)
    elif np.isinf(ends[ranged, 0]).all():
        below = 1 - _product_limit(size - stop[~ranged], size - stop[ranged], size)[::-1]
    else:
        below = _self_consistent(start, stop, size)
    corners = np.column_stack([edges[opening // 2], edges[(closed + 1) // 2]])
    return corners.ravel(), np.column_stack([below[:-1], below[1:]]).ravel()


def _product_limit(seen: np.ndarray, lost: np.ndarray, size: int) -> np.ndarray:
    """The shares below each stretch, and 1. Rows were `seen` in a stretch, or `lost` just before it."""
    events, losses = (np.bincount(places, minlength=size) for places in (seen, lost))
    at_risk = len(seen) + len(lost) - losses.cumsum() - events.cumsum() + events
    return np.r_[0, 1 - np.cumprod(1 - events / np.maximum(at_risk, 1))[:-1], 1]


def _self_consistent(start: np.ndarray, stop: np.ndarray, size: int) -> np.ndarray:
    """The same, where each row is shared out among the stretches from its `start` to before its `stop`."""
    pairs, counts = np.unique(np.column_stack([start, stop]), axis=0, return_counts=True)
    (start, stop), below = pairs.T, np.linspace(0, 1, size + 1)
    for _ in range(_MOST_STEPS):
        weights = counts / counts.sum() / (below[stop] - below[start])
        gain = (np.bincount(start, weights, size + 1) - np.bincount(stop, weights, size + 1)).cumsum()
        before, below = below, np.r_[0, (np.diff(below) * gain[:-1]).cumsum()]
        if np.abs(below - before).max() < _SETTLED:
            break
    return below
