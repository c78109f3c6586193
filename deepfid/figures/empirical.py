"""The nonparametric maximum likelihood estimate of a distribution function from censored data.

With censoring on one side it is Kaplan and Meier's. Otherwise it is Turnbull's (1976), which puts mass only
on the innermost intervals: those from a row's lower end to the next upper end, with no other end between.
It does not say where within them the mass lies.
"""

import numpy as np

_MOST_STEPS, _TOLERANCE = 2000, 1e-6  # of Turnbull's iteration; a smaller change does not show in a picture


def empirical(ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For `ends` (m, 2): the corners of the curve, as values that may be infinite, and the CDF there.

    A third column holds the ages at which the rows came under watch.
    """
    ends, entries = ends[:, :2], ends[:, 2:].ravel()
    edges = np.unique(ends)
    # Position 2i is the i-th edge, and 2i + 1 lies between it and the next. A censored row's range is open.
    censored = ends[:, 0] < ends[:, 1]
    first, last = (2 * np.searchsorted(edges, ends) + np.outer(censored, [1, -1])).T
    opening, closing = np.unique(first), np.unique(last)
    closed = closing[np.searchsorted(closing, opening)]
    innermost = closed < np.append(opening[1:], np.inf)
    opening, closed = opening[innermost], closed[innermost]
    # Each row covers the innermost intervals from its `start` to before its `stop`.
    start, stop, size = np.searchsorted(opening, first), np.searchsorted(closed, last, "right"), len(opening)
    # The first interval in which each late row could have been seen to end.
    entered = np.searchsorted(edges[(closed + 1) // 2], entries, "right")
    entered = np.minimum(entered, start) if len(entries) else entered
    if np.isinf(ends[censored, 1]).all():  # Only right-censored.
        cdf = _kaplan_meier(start[~censored], start[censored], size, entered)
    elif (
        np.isinf(ends[censored, 0]).all() and not entered.any()
    ):  # Only left-censored, which is the mirror image.
        cdf = 1 - _kaplan_meier(size - stop[~censored], size - stop[censored], size, entered)[::-1]
    else:
        cdf = _turnbull(start, stop, size, entered)
    corners = np.column_stack([edges[opening // 2], edges[(closed + 1) // 2]])
    return corners.ravel(), np.column_stack([cdf[:-1], cdf[1:]]).ravel()


def plotting_positions(ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Times and shares for a probability plot: the middle of each jump, or the top of a rise over a range."""
    (starts, times), (before, after) = (part.reshape(-1, 2).T for part in empirical(ends))
    shares = np.where(starts == times, (before + after) / 2, after)
    shown = np.isfinite(times) & (times > 0) & (after > before + _TOLERANCE) & (shares < 1 - _TOLERANCE)
    return times[shown], shares[shown]


def _kaplan_meier(
    event_intervals: np.ndarray, censored_intervals: np.ndarray, size: int, entered: np.ndarray
) -> np.ndarray:
    """The CDF before each of `size` intervals, and 1. A censored row leaves just before its interval."""
    events = np.bincount(event_intervals, minlength=size)
    losses = np.bincount(censored_intervals, minlength=size)
    at_risk = len(event_intervals) + len(censored_intervals) - losses.cumsum() - events.cumsum() + events
    at_risk -= len(entered) - np.bincount(entered, minlength=size).cumsum()
    return np.r_[0, 1 - np.cumprod(1 - events / np.maximum(at_risk, 1))[:-1], 1]


def _turnbull(start: np.ndarray, stop: np.ndarray, size: int, entered: np.ndarray) -> np.ndarray:
    """The same by self-consistency (EM): each step shares every row out among the intervals it covers.

    A late row also stands for those that ended unseen before its entry.
    """
    pairs, counts = np.unique(np.column_stack([start, stop]), axis=0, return_counts=True)
    (start, stop), cdf = pairs.T, np.linspace(0, 1, size + 1)
    for _ in range(_MOST_STEPS):
        weights = counts / counts.sum() / (cdf[stop] - cdf[start])
        gain = (np.bincount(start, weights, size + 1) - np.bincount(stop, weights, size + 1)).cumsum()
        unseen = np.bincount(entered, 1 / counts.sum() / (1 - cdf[entered]), size + 1)
        before, cdf = cdf, np.r_[0, (np.diff(cdf) * (gain + unseen.sum() - unseen.cumsum())[:-1]).cumsum()]
        cdf /= cdf[-1]
        if np.abs(cdf - before).max() < _TOLERANCE:
            break
    return cdf
