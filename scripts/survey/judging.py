"""What is wrong with one problem's fits, judged against its truth."""

import math
from collections.abc import Iterator, Sequence

from deepfid.results.fit import Fit

LEVEL, FAR_LEVEL = 0.9, 0.999
# A truth is far out if it lies beyond the 99.9% end by this many times that end's distance from the 90% end.
# For a normal estimate that is 6.6 standard errors.
FAR = 2.0
NEARLY_ZERO = 0.05  # of the upper end: no draw of a spread is exactly zero, so such an end holds that truth
ABSURD, APART = "absurd interval", "calibrated and fiducial apart"


def interval_faults(fit: Fit, truth: dict[str, float]) -> Iterator[tuple[str, str]]:
    """Each as a flag and its particulars."""
    usual, wide = (fit.summary(level).set_index("parameter") for level in (LEVEL, FAR_LEVEL))
    empty = any(doubt.code == "empty-interval" for doubt in fit.warnings)
    for name, value in truth.items():
        lower, upper = map(float, usual.loc[name, ["lower", "upper"]])
        kind = usual.interval[name]
        lowest, highest = map(float, wide.loc[name, ["lower", "upper"]])
        shown = f"{name} is {value:.4g}; {kind} {lower:.4g} to {upper:.4g}"
        if _is_vanished(name, value) and lowest < NEARLY_ZERO * upper:
            lowest = 0.0
        far_out = value < lowest - FAR * (lower - lowest) or value > highest + FAR * (highest - upper)
        if far_out or not (lower < upper or (empty and lower == upper)):
            yield ABSURD, shown
        least, most = fit.samples[name].quantile([(1 - LEVEL) / 2, (1 + LEVEL) / 2])
        if kind == "calibrated" and (upper < least or most < lower) and not empty:
            yield APART, f"{shown}; fiducial {least:.4g} to {most:.4g}"


def misses(fit: Fit, truth: dict[str, float]) -> list[int]:
    """For each 90% interval: -1 if it lies below the truth, 1 if above, and 0 if it covers."""
    table = fit.summary(LEVEL).set_index("parameter")
    inside = {name: value for name, value in truth.items() if not _is_vanished(name, value)}
    return [int(table.lower[name] > value) - int(table.upper[name] < value) for name, value in inside.items()]


def _is_vanished(name: str, value: float) -> bool:
    return name.startswith("sd_") and value == 0


def codes(fits: Sequence[Fit]) -> list[str]:
    return sorted({doubt.code for fit in fits for doubt in fit.warnings})


def same_ends(first: Sequence[float], second: Sequence[float], error: float) -> bool:
    """Whether two intervals agree to a share `error` of their length."""
    length = first[1] - first[0]
    allowed = error * (length if math.isfinite(length) else min(map(abs, first)))
    return all(a == b or abs(a - b) <= allowed for a, b in zip(first, second, strict=True))
