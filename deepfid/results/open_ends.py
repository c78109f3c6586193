"""Which ends of fiducial intervals are set by the penalty that kept the draws near the start.

Data that leave a direction open have no fiducial distribution, so such an end would be an arbitrary number.
It shows by moving when the penalty is doubled, which needs only new weights on the draws.
"""

import math
from collections.abc import Mapping

import numpy as np
import pandas as pd
import torch

from deepfid.methods.exact.from_likelihood import start_penalty
from deepfid.models.parameter import Parameter, Space

TAIL = 0.05
MOVED = 0.025  # doubling the penalty leaves 1% in such a tail if the penalty alone set its end

# The lower and the upper end to show in place of the draws' own, or None where that one stands.
OpenEnds = tuple[float | None, float | None]


def open_ends(samples: pd.DataFrame, parameters: Mapping[str, Parameter]) -> dict[str, OpenEnds]:
    """For each quantity of draws that were kept near the start. An open end is its bound, or infinite."""
    space = Space({name: parameter for name, parameter in parameters.items() if not parameter.fixed})
    theta = torch.tensor(samples[list(space.names)].to_numpy())
    weights = (-start_penalty(space, space.to_free(theta))).softmax(0).numpy()
    ends = {}
    for name in samples:
        values = samples[name].to_numpy()
        low, high = np.nanquantile(values, [TAIL, 1 - TAIL], method="nearest")
        least, most = parameters[name].interval if name in parameters else (-math.inf, math.inf)
        ends[name] = (
            least if weights[values <= low].sum() < MOVED else None,
            most if weights[values >= high].sum() < MOVED else None,
        )
    return ends
