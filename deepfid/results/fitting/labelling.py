"""A derived quantity that depends on a labelling which neither the data nor the user chose.

Absorption at 1.8 and elimination at 0.05 draw the same curve as the reverse, but not the same half-life.
A twin is such a second set of parameter values with the same curve.
"""

from collections.abc import Mapping, Sequence

import pandas as pd
import torch

from deepfid.base.doubts import Doubt
from deepfid.formula.curve import Curve
from deepfid.intervals.quantities import Quantities
from deepfid.likelihood.search.labellings import are_close
from deepfid.likelihood.search.twins import twins_of
from deepfid.models.parameter import listed

NOTICEABLE = 0.1  # of a quantity's interquartile range: a smaller shift changes no conclusion


def unchosen_labelling(
    curve: Curve, samples: pd.DataFrame, quantities: Quantities, derived: Sequence[str]
) -> list[Doubt]:
    """A doubt about the first twin at which any of the `derived` quantities differs."""
    estimate = {name: float(samples[name].median()) for name in curve.model.names}
    for twin in twins_of(curve.model, estimate):
        if twin.is_mirror or twin.is_ruled_out(estimate, curve.stated_starts):
            continue
        points = [list(point.values()) for point in (estimate, estimate | twin.changed)]
        table = quantities.table(torch.tensor(points, dtype=torch.float64))
        differing = {
            name: (value, at_twin)
            for name, (value, at_twin) in zip(quantities.names, table.T.tolist(), strict=True)
            if name in derived and _differs(value, at_twin, samples[name])
        }
        if differing:
            return [_doubt(estimate, twin.changed, differing)]
    return []


def _differs(value: float, at_twin: float, draws: pd.Series) -> bool:
    spread = draws.quantile(0.75) - draws.quantile(0.25)
    return bool(abs(value - at_twin) > NOTICEABLE * spread) and not are_close(value, at_twin)


def _doubt(
    estimate: Mapping[str, float], twin: Mapping[str, float], differing: Mapping[str, tuple[float, float]]
) -> Doubt:
    shown, other = (listed([f"{name}={point[name]:.4g}" for name in twin]) for point in (estimate, twin))
    changes = listed([f"{name} is {there:.3g}, not {here:.3g}" for name, (here, there) in differing.items()])
    return Doubt(
        "other-solution",
        f"The same curve has a second labelling, {other}, which the data cannot tell from this one. "
        f"There {changes}.",
        f"Choose by bounds or by starts: those values give that labelling, and {shown} keep this one.",
    )
