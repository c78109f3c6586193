"""The quantiles of a standardised estimate r, regressed on the parameters that the data were simulated at.

This is the step of LF2I (Dalmasso, Masserano, Zhao, Izbicki and Lee, 2024) that replaces fresh simulations
at each trial value. Several small networks minimise the pinball loss, each checked on rows that it never saw.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import silu

from deepfid.fae.estimator.descent import Descent

SCORES = torch.tensor([-2.33, -1.645, -0.8, 0.0, 0.8, 1.645, 2.33], dtype=torch.float32)  # of the quantiles
MEMBERS, WIDTH = 4, 32  # their mean is steadier than one, and their scatter measures its error
BATCH, RATE, CHECK_EVERY = 256, 0.02, 50  # of Adam; a member keeps its best check
STEPS = (200, 800)  # the fewest and the most; between them, one for every ten simulations
SHAPE_RATE = 0.3  # the shape of r changes less with the parameters than its centre and its spread
TAIL = 0.05  # at which the error is measured


class Critical(NamedTuple):
    """The weights of all members, with a bias as each layer's last row."""

    first: Tensor
    second: Tensor
    last: Tensor

    def quantiles(self, places: Tensor) -> Tensor:
        """(members, N, len(SCORES)) at whitened parameters (N, p), or (members, N, p)."""
        values = places.float().expand(MEMBERS, -1, -1)
        for layer in self:
            values = torch.baddbmm(layer[:, -1:], values, layer[:, :-1])
            values = values if layer is self.last else silu(values)
        gaps = (SCORES.diff() * (values[..., 1:2] + SHAPE_RATE * values[..., 2:]).clamp(-12, 6).exp()).cumsum(
            2
        )
        gaps = torch.cat([torch.zeros_like(gaps[..., :1]), gaps], 2)
        return values[..., :1] + gaps - gaps[..., len(SCORES) // 2, None]

    def scores(self, places: Tensor, roots: Tensor) -> Tensor:
        """(N,): the share of r that lies above each root at its place, as a normal score."""
        return -_score(self.quantiles(places).mean(0), roots.float()).double()

    def worth(self, places: Tensor) -> int:
        """The simulations at one point that would place a 5% tail as well, by the members' disagreement."""
        each = self.quantiles(places)
        ends = [_score(each.mean(0), own[:, column]) for own in each for column in (1, -2)]
        variance = torch.stack(ends).view(MEMBERS, 2, -1).var(0).median()
        density = float(torch.exp(-(SCORES[1] ** 2) / 2)) / (2 * np.pi) ** 0.5
        return int(min(TAIL * (1 - TAIL) / density**2 / max(float(variance), 1e-9), len(places)))


def regress(places: Tensor, roots: Tensor, rng: np.random.Generator) -> Critical:
    """From `roots` (N,) that were simulated at whitened parameters `places` (N, p)."""
    shapes = [(places.shape[1], WIDTH), (WIDTH, WIDTH), (WIDTH, len(SCORES) + 1)]
    drawn = [rng.uniform(-1, 1, (MEMBERS, a + 1, b)) * (1.5 / a) ** 0.5 * (b == WIDTH) for a, b in shapes]
    fitted = Critical(*(torch.tensor(layer, dtype=torch.float32, requires_grad=True) for layer in drawn))
    places, roots = places.float(), roots.float()
    checks = torch.arange(len(roots) // MEMBERS * MEMBERS).view(MEMBERS, -1)
    lessons = torch.cat([checks.roll(shift, 0) for shift in range(1, MEMBERS)], 1)
    shares, weights = torch.special.ndtr(SCORES), (SCORES.square() / 4).exp()

    def loss(rows: Tensor) -> Tensor:
        excess = roots[rows, None] - fitted.quantiles(places[rows])
        return (weights * excess * (shares - (excess < 0).float())).mean((1, 2))

    kept, best = [layer.detach().clone() for layer in fitted], torch.full((MEMBERS,), torch.inf)
    steps = min(max(len(roots) // 10 // CHECK_EVERY * CHECK_EVERY, STEPS[0]), STEPS[1])
    descent = Descent(fitted, steps, RATE, decay=0.0, clip=np.inf)
    for step in range(1, steps + 1):
        with torch.enable_grad():
            descent.step(loss(lessons[:, rng.integers(lessons.shape[1], size=BATCH)]).sum())
        if step % CHECK_EVERY == 0:
            with torch.no_grad():
                checked = loss(checks)
                for old, new in zip(kept, fitted, strict=True):
                    old[checked < best] = new[checked < best]
                best = best.fmin(checked)
    return Critical(*kept)


def _score(quantiles: Tensor, roots: Tensor) -> Tensor:
    """Each root's place among its row of quantiles: linear between them, and on beyond the last two."""
    left = (torch.searchsorted(quantiles, roots[:, None].contiguous()) - 1).clamp(0, len(SCORES) - 2)
    low, high = quantiles.gather(1, left)[:, 0], quantiles.gather(1, left + 1)[:, 0]
    return SCORES[left[:, 0]] + SCORES.diff()[left[:, 0]] * (roots - low) / (high - low).clamp(min=1e-6)
