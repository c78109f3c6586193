"""The shape of traces: a simulator's outputs (K, ...) at K points along a line through its noise."""

from collections.abc import Sequence

import torch
from torch import Tensor

from deepfid.base.seeds import stream
from deepfid.models.model import Model

FAR_SCORE = 4.0  # a line's ends lie beyond this normal score, and so beyond nearly all noise
SHARES = (0.0, 0.43, 0.61, 1.0)  # of the way along it: uneven, or an odd function would pass for a line
TRIED = 8  # rows of theta
ULPS, SHARED_ULPS = 64, 1024  # rounding errors that one formula, and a long recursion, may pile up


def off_chord(traces: Tensor, places: Sequence[float]) -> Tensor:
    """How far each point, at its place on the line, lies from the chord between the first and the last."""
    shares = (traces.new_tensor(places) - places[0]) / (places[-1] - places[0])
    return (traces - traces[0] - (traces[-1] - traces[0]) * shares.view(-1, *[1] * traces[0].ndim)).abs()


def turns(traces: Tensor, tolerance: Tensor) -> Tensor:
    """Whether each trace both rises and falls, by more than the `tolerance` (K - 1, ...) of a step."""
    changes = traces.diff(dim=0)
    return (changes > tolerance).any(0) & (changes < -tolerance).any(0)


def is_linear(model: Model, theta: Tensor, in_scores: bool = False) -> bool:
    """Whether the data are linear in the noise, or in its normal scores, at a few rows of theta (N, p).

    Rows at which the simulator is not finite at median noise are left out.
    """
    theta, noise = theta[:: len(theta) // TRIED + 1], model.noise
    shifts = torch.from_numpy(stream(0, "line").standard_normal((len(theta), noise.size)))
    ends = (shifts + FAR_SCORE * shifts.sign()) * shifts.new_tensor([1, -1])[:, None, None]
    first, last = ends if in_scores else noise.from_normal(ends)
    line = first.lerp(last, shifts.new_tensor(SHARES)[:, None, None])
    z = torch.cat([noise.median.expand(1, len(theta), -1), noise.from_normal(line) if in_scores else line])
    simulated = model(z, theta)
    traces = simulated[1:, simulated[0].isfinite().all(1)]
    sizes = traces.abs().amax(0)
    # A sum over shared noise may cancel, and then has the rounding error of its largest terms.
    ulps = ULPS * sizes if model.structure.diagonal else SHARED_ULPS * sizes.amax(1, keepdim=True)
    return bool(traces.numel() and (off_chord(traces, SHARES) <= model.simulator.rounding * ulps).all())
