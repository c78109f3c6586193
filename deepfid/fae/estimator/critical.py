"""The quantiles of a standardised estimate r, regressed on the parameters that the data were simulated at.

This is the step of LF2I (Dalmasso, Masserano, Zhao, Izbicki and Lee, 2024) that replaces fresh simulations
at each trial value. Several small networks minimise the pinball loss, each validated on a different fold.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import silu

from deepfid.fae.networks.adam import Adam, triangular

# The levels of the fitted quantiles, as normal scores.
SCORES = torch.tensor([-2.33, -1.645, -0.8, 0.0, 0.8, 1.645, 2.33], dtype=torch.float32)
MEMBERS, WIDTH = 4, 32  # of the ensemble: its mean is steadier than one network, and its spread is its error
BATCH, RATE, BETA2 = 256, 0.02, 0.99  # of Adam
VALIDATE_EVERY = 50  # steps; each member keeps the weights with its best validation loss
FEWEST_STEPS, MOST_STEPS = 200, 800  # between these, one step for every six simulations
SHAPE_RATE = 0.2  # damps the shape of r, which changes less with the parameters than its centre and spread
TAIL = 0.05  # the tail probability at which the regression's error is measured


class CriticalValues(NamedTuple):
    """The weights of all members, with a bias as each layer's last row."""

    first: Tensor
    second: Tensor
    last: Tensor

    def quantiles(self, whitened: Tensor) -> Tensor:
        """(members, N, len(SCORES)) at whitened parameters (N, p), or (members, N, p)."""
        values = whitened.float().expand(MEMBERS, -1, -1)
        for layer in self:
            values = torch.baddbmm(layer[:, -1:], values, layer[:, :-1])
            values = values if layer is self.last else silu(values)
        # The outputs are the median, a log scale, and the log of each gap, so the quantiles cannot cross.
        log_gaps = (values[..., 1:2] + SHAPE_RATE * values[..., 2:]).clamp(-12, 6)
        offsets = (SCORES.diff() * log_gaps.exp()).cumsum(2)
        offsets = torch.cat([torch.zeros_like(offsets[..., :1]), offsets], 2)
        return values[..., :1] + offsets - offsets[..., len(SCORES) // 2, None]

    def scores(self, whitened: Tensor, roots: Tensor) -> Tensor:
        """(N,): the probability that r exceeds each root at its parameters, as a normal score."""
        return -_score(self.quantiles(whitened).mean(0), roots.float()).double()

    def effective_size(self, whitened: Tensor) -> int:
        """How many simulations at one point would estimate a 5% tail as well, by the members' spread."""
        by_member = self.quantiles(whitened)
        ends = [_score(by_member.mean(0), member[:, column]) for member in by_member for column in (1, -2)]
        variance = torch.stack(ends).view(MEMBERS, 2, -1).var(0).median()
        density = float(torch.exp(-(SCORES[1] ** 2) / 2)) / (2 * np.pi) ** 0.5
        return int(min(TAIL * (1 - TAIL) / density**2 / max(float(variance), 1e-9), len(whitened)))


def regress(whitened: Tensor, roots: Tensor, rng: np.random.Generator, detail: float = 1.0) -> CriticalValues:
    """From `roots` (N,) that were simulated at the `whitened` parameters (N, p).

    They are multiplied by `detail` in training, so that the quantiles can change over a shorter distance.
    """
    shapes = [(whitened.shape[1], WIDTH), (WIDTH, WIDTH), (WIDTH, len(SCORES) + 1)]
    # The last layer starts at zero, which gives the standard normal's quantiles.
    initial = [rng.uniform(-1, 1, (MEMBERS, a + 1, b)) * (1.5 / a) ** 0.5 * (b == WIDTH) for a, b in shapes]
    fitted = CriticalValues(
        *(torch.tensor(layer, dtype=torch.float32, requires_grad=True) for layer in initial)
    )
    whitened, roots = detail * whitened.float(), roots.float()
    validation_rows = torch.arange(len(roots) // MEMBERS * MEMBERS).view(MEMBERS, -1)
    training_rows = torch.cat([validation_rows.roll(shift, 0) for shift in range(1, MEMBERS)], 1)
    levels, weights = torch.special.ndtr(SCORES), (SCORES.square() / 4).exp()

    def loss(rows: Tensor) -> Tensor:
        excess = roots[rows, None] - fitted.quantiles(whitened[rows])
        return (weights * excess * (levels - (excess < 0).float())).mean((1, 2))

    best_layers, best_loss = [layer.detach().clone() for layer in fitted], torch.full((MEMBERS,), torch.inf)
    steps = len(roots) // 6 // VALIDATE_EVERY * VALIDATE_EVERY
    steps = min(max(steps, FEWEST_STEPS), MOST_STEPS)
    adam = Adam(fitted, RATE, triangular, beta2=BETA2)
    for step in range(1, steps + 1):
        with torch.enable_grad():
            batch = training_rows[:, rng.integers(training_rows.shape[1], size=BATCH)]
            adam.step(loss(batch).sum(), step - 1, steps)
        if step % VALIDATE_EVERY == 0:
            with torch.no_grad():
                validation_loss = loss(validation_rows)
                for old, new in zip(best_layers, fitted, strict=True):
                    old[validation_loss < best_loss] = new[validation_loss < best_loss]
                best_loss = best_loss.fmin(validation_loss)
    best_layers[0][:, :-1] *= detail
    return CriticalValues(*best_layers)


def _score(quantiles: Tensor, roots: Tensor) -> Tensor:
    """Each root's normal score, by linear interpolation in its row of quantiles, or by extrapolation."""
    left = (torch.searchsorted(quantiles, roots[:, None].contiguous()) - 1).clamp(0, len(SCORES) - 2)
    low, high = quantiles.gather(1, left)[:, 0], quantiles.gather(1, left + 1)[:, 0]
    return SCORES[left[:, 0]] + SCORES.diff()[left[:, 0]] * (roots - low) / (high - low).clamp(min=1e-6)
