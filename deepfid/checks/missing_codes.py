"""Values such as -999 that stand for "missing" in many files, and would be fitted as measurements."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import pandas as pd

from deepfid.base.doubts import Doubt, with_likely_cause
from deepfid.base.errors import ModelError, SamplingError
from deepfid.frames.columns import backquoted, rows_named

_NINES = [round(10.0**digits - last, 2) for digits in range(3, 9) for last in (1, 0.1, 0.01)]
CODES = np.array([*_NINES, *np.negative(_NINES), -99, -99.9, -99.99, -888, -8888, -32767, -32768])
# A code's least distance from the other values, in their ranges: more with their sign, as data may be skewed.
APART, APART_SAME_SIGN = 1, 10
FEWEST_OTHERS = 3  # distinct values; fewer have no range to speak of


def missing_codes(frame: pd.DataFrame) -> list[Doubt]:
    """A doubt for each such value that lies far from the rest of its column."""
    doubts = []
    for name, column in frame.items():
        if column.dtype.kind not in "fiu":
            continue
        values = column.to_numpy(dtype=float)
        coded = np.isin(values, CODES)
        if not coded.any() or len(others := np.unique(values[~coded & np.isfinite(values)])) < FEWEST_OTHERS:
            continue
        low, high = others[0], others[-1]
        for code in np.unique(values[coded]):
            apart = APART_SAME_SIGN if code * np.median(others) > 0 else APART
            if max(low - code, code - high) > apart * (high - low):
                doubts.append(
                    Doubt(
                        "missing-code",
                        f"In {rows_named(frame, values == code)}, column {name!r} holds {code:.10g}, likely "
                        f"a code for a missing value: the others lie between {low:.4g} and {high:.4g}.",
                        f"If so, leave it out, as with --where '{backquoted(str(name))} != {code:.10g}'.",
                    )
                )
    return doubts


@contextmanager
def naming_codes(doubts: list[Doubt]) -> Iterator[None]:
    """Add the first of these doubts to a fit's error, since a missing-value code is the likeliest cause."""
    try:
        yield
    except (ModelError, SamplingError) as error:
        if not doubts:
            raise
        raise with_likely_cause(error, doubts[0]) from None
