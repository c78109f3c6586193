"""Units in which a network can learn, whatever the model's own units are.

Inputs become `asinh((x - median) / IQR)`: linear in the bulk and logarithmic in the tails, so Cauchy
noise stays of order one. Outputs are linear in the parameter and are clipped softly at its true bounds; the
training range centres them but does not limit them.
"""

import torch
from torch import Tensor, nn
from torch.nn.functional import softplus

CLIP_WIDTH = 0.1  # as a share of the parameter's spread; narrow, so outputs are linear except near a bound
MARGIN = 1e-9  # a share of that width; keeps a saturated output off the bound, where a simulator may fail
LARGEST = 1e18  # beyond this the square of a standardised value would overflow float32
SCALING_ROWS = 2_000  # simulations to fit a scale to: they place each quartile to a few percent


def median_and_spread(values: Tensor) -> tuple[Tensor, Tensor]:
    """Each column's median and IQR. A mostly constant column takes its range, a constant one 1."""
    ordered = values.sort(dim=0).values
    last = len(ordered) - 1
    spread = ordered[last - last // 4] - ordered[last // 4]
    spread = torch.where(spread > 0, spread, ordered[-1] - ordered[0])
    return ordered[last // 2], torch.where(spread > 0, spread, 1.0)


class Standardiser(nn.Module):
    """A centre and a spread for each column."""

    centre: Tensor
    spread: Tensor

    def __init__(self, columns: int) -> None:
        super().__init__()
        self.register_buffer("centre", torch.zeros(columns, dtype=torch.float64))
        self.register_buffer("spread", torch.ones(columns, dtype=torch.float64))

    def fit(self, values: Tensor) -> None:
        """Take the centre and spread from `values` (rows, columns)."""
        self.centre, self.spread = median_and_spread(values)


class InputScale(Standardiser):
    """float64 values to float32 features. Centring comes first, so 1e8 + 0.1 keeps its last digit."""

    def __init__(self, columns: int, robust: bool) -> None:
        super().__init__(columns)
        self.robust = robust

    def forward(self, values: Tensor) -> Tensor:
        if not self.robust:
            return values.float()
        standard = ((values - self.centre) / self.spread).float().clamp(-LARGEST, LARGEST)
        # asinh, written out: torch's own is not vectorised, and would take a third of an encoder's time.
        return (standard.abs() + (standard * standard + 1).sqrt()).log().copysign(standard)


class OutputScale(Standardiser):
    """A network's outputs to float64 parameters strictly inside their bounds."""

    lower: Tensor
    upper: Tensor

    def __init__(self, lower: Tensor, upper: Tensor) -> None:
        super().__init__(len(lower))
        self.register_buffer("lower", lower.clone())
        self.register_buffer("upper", upper.clone())
        self.has_lower, self.has_upper = bool(lower.isfinite().any()), bool(upper.isfinite().any())

    def forward(self, outputs: Tensor) -> Tensor:
        theta = self.centre + self.spread * outputs.double()
        width = CLIP_WIDTH * self.spread
        # An infinite bound contributes softplus(-inf) = 0.
        raised = softplus((self.lower - theta) / width) if self.has_lower else 0.0
        lowered = softplus((theta - self.upper) / width) if self.has_upper else 0.0
        margin = MARGIN * width
        low, high = (self.lower + margin).nextafter(self.upper), (self.upper - margin).nextafter(self.lower)
        return (theta + width * (raised - lowered)).clamp(low, high)
