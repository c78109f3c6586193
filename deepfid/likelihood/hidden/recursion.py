"""The short recursion that a simulator's hidden state follows, read off a few of its runs.

Row t is centre_t + scale_t e_t, with normal noise e_t of its own. The other noise, u, moves only a signal
s_t: the centre, or else the log of the scale. A change in u moves every later s_t, but for a hidden state

    Phi ds = Theta du,

where Phi has ones on its diagonal and `order` diagonals below, and each column of Theta has `span` entries.

Noise values get colours in the order in which they enter, and each run moves one colour. At a row, the runs
whose colour did not just enter give that row of Phi, and what is left of the others is Theta. So the
coefficients may differ from row to row, and the number of runs does not grow with the length of the series.
"""

import itertools
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from deepfid.base.seeds import stream
from deepfid.models.model import Model
from deepfid.models.probing.split import Split
from deepfid.numerics.banded import BandedMatrix, ahead, behind
from deepfid.numerics.sparsity import gather

MOST_ORDER, MOST_SPAN = 4, 4  # of the recursions that are tried; the work grows with the square of the order
SAVING = 2  # a recursion must need this many times fewer runs than the full Jacobian of a row does
# The error allowed in a linear state, as a share of a row's new noise. It is above float32's rounding, and
# far too little to move an interval.
LINEAR_TOLERANCE = 1e-4
NONLINEAR_TOLERANCE = 1e-3  # the same for a nonlinear state, whose differences are less exact
STEP_POWER = 0.4  # the rounding error to this power is the step in u: 5e-7 in float64
SCALE_STEP = 1 / 16  # in u, for a log scale: a random walk adds up its steps, and exp must not overflow
AMPLITUDES = (0.5, 1.5)  # unequal, so that no two runs are alike; of one sign, so that none cancels
SPANNED = 1e-24  # a lag is collinear with the shorter ones if they leave under this share of its square
RESOLVED = 1000  # rounding errors of the centre: a smaller scale has too few digits for a density
FAINT = 1e-3  # of the largest new noise in a series: a row with less is judged by this much


class System(NamedTuple):
    """The simulator in state-space form, linearized in u at `noise`, with a row for each theta."""

    noise: Tensor  # (N, q)
    centre: Tensor  # (N, m)
    scale: Tensor  # (N, m); NaN where rounding hides it
    lags: BandedMatrix  # Phi
    shocks: BandedMatrix  # Theta

    def only(self, rows: Tensor) -> "System":
        vectors = self.noise[rows], self.centre[rows], self.scale[rows]
        return System(*vectors, self.lags.only(rows), self.shocks.only(rows))

    def put(self, rows: Tensor, other: "System") -> None:
        for whole, part in zip(self[:3], other[:3], strict=True):
            whole[rows] = part
        self.lags.entries[:, rows], self.shocks.entries[:, rows] = other.lags.entries, other.shocks.entries


@dataclass(frozen=True)
class Recursion:
    model: Model
    row_places: Tensor  # (m,): the place of each e_t in z
    latent: Tensor  # (q,): the places of u, in the order in which they enter
    first: Tensor  # (q,): the first row that each moves
    rounding: float  # relative, of the simulator
    scales: bool = False  # the signal is the log of the scale
    linear: bool = True  # the signal is linear in u, so that one recursion holds for all u
    order: int = 1  # the diagonals of Phi below its main one
    span: int = 1  # the entries in each column of Theta

    @classmethod
    def detect(cls, model: Model, pattern: Tensor, split: Split, theta: Tensor) -> "Recursion | None":
        """The simplest recursion that holds at theta (K, p), for a model whose noise is all normal."""
        latent = split.latent[pattern[:, split.latent].any(0)]
        if not len(latent):
            return None
        first, places = pattern[:, latent].byte().argmax(0).sort(stable=True)
        widest, rounding = int(pattern[:, latent].sum(1).max()), model.simulator.rounding
        simplest = cls(model, split.solvable, latent[places], first, rounding)
        if SAVING * simplest.colours > widest:
            return None
        sizes = sorted(itertools.product(range(1, MOST_ORDER + 1), range(1, MOST_SPAN + 1)), key=sum)
        for scales in (False, True):
            rows = replace(simplest, scales=scales)
            if not rows.has_rows(theta):
                continue
            linear = rows.is_linear(theta)
            # A scale's draws need a state that is linear in u, and whose shocks each enter one row.
            if scales and not linear:
                continue
            for order, span in sizes:
                tried = replace(rows, linear=linear, order=order, span=span)
                fits = SAVING * tried.colours <= widest and (span == 1 or not scales)
                if fits and tried.follows(theta):
                    return replace(tried, rounding=max(rounding, rows.signal_rounding(theta)))
        return None

    def holds(self, theta: Tensor) -> bool:
        """Whether the simulator has this form at the points theta (K, p) too."""
        return self.has_rows(theta) and self.follows(theta)

    def run(self, u: Tensor, e: Tensor | float, theta: Tensor) -> Tensor:
        """The data (S, N, m), for u (S or 1, N or 1, q), e that broadcasts, and theta (S or 1, N, p)."""
        u, e = torch.atleast_2d(u), torch.as_tensor(e, dtype=u.dtype)
        batch = np.broadcast_shapes(u.shape[:-1], e.shape[:-1])
        scores = torch.cat([u.expand(*batch, -1), e.expand(*batch, len(self.row_places))], -1)
        return self.model(self.model.noise.from_normal(gather(scores, self._places)), theta)

    def signal(self, u: Tensor, system: System, theta: Tensor) -> tuple[Tensor, Tensor]:
        """The simulator's own centre and scale at u (S, N, q), by one run for each."""
        simulated = self.run(u, float(self.scales), theta)
        return (system.centre, simulated - system.centre) if self.scales else (simulated, system.scale)

    def linearize(self, theta: Tensor, u: Tensor | None = None) -> System:
        """The linearization at theta (N, p) and u (N, q), which is zero by default."""
        step = (SCALE_STEP if self.scales else 1.0) if self.linear else self.rounding**STEP_POWER
        moves = step * pad(self._perturbations, (0, 0, 2, 0))[:, None]
        e = moves.new_tensor([0.0, 1.0, *[self.scales] * self.colours])[:, None, None]
        simulated = self.run(moves if u is None else u + moves, e, theta)
        centre, scale, changes = simulated[0], simulated[1] - simulated[0], simulated[2:] - simulated[0]
        if self.scales:
            changes.div_(scale).log_()
        lags, remainder = self._regress(changes)
        amplitudes = step * self._perturbations.sum(0)
        shocks = gather(remainder.transpose(0, 1).flatten(1), self._entries).transpose(0, 1) / amplitudes
        scale = scale.where(scale.abs() > RESOLVED * self.rounding * centre.abs(), torch.nan)
        noise = theta.new_zeros(len(theta), len(self.latent)) if u is None else u
        phi = BandedMatrix(lags, None, len(self.row_places))
        shock_matrix = BandedMatrix(shocks.contiguous(), self._first, len(self.row_places))
        return System(noise, centre, scale, phi, shock_matrix)

    @cached_property
    def colours(self) -> int:
        """The runs that give the recursion: the most values of u that enter within a span, plus the order."""
        entered = pad(self.first.bincount(minlength=len(self.row_places)).cumsum(0), (self.span, 0))
        return int((entered[self.span :] - entered[: -self.span]).max()) + self.order

    def has_rows(self, theta: Tensor) -> bool:
        """Whether each row is linear in its own noise e, and u moves nothing but the signal."""
        u, e = self._trial(theta, len(self.latent))[0], self._trial(theta, len(self.row_places))[1]
        noise, row_noise = torch.stack([0 * u, 0 * u, u, u, u]), torch.stack([0 * e, 1 + 0 * e] * 2 + [e])
        low, high, centre, moved, simulated = self.run(noise, row_noise, theta)
        scale = moved - centre
        other_change = centre - low if self.scales else scale - (high - low)
        errors = (simulated - centre - scale * e).abs() + other_change.abs()
        return bool((errors < LINEAR_TOLERANCE * scale.abs() + RESOLVED * self.rounding * centre.abs()).all())

    def is_linear(self, theta: Tensor) -> bool:
        """Whether the signal is linear in u: the effects of two random u must add up."""
        first, second = self._trial(theta, len(self.latent))
        base, one, other, both = self._signals(torch.stack([0 * first, first, second, first + second]), theta)
        interaction, change = (both - one - other + base).abs().amax(1), (one - base).abs().amax(1)
        return bool((interaction < LINEAR_TOLERANCE * change).all())

    def signal_rounding(self, theta: Tensor) -> float:
        """The relative rounding of the signal, which a float32 buffer makes larger than the result shows."""
        u = self._trial(theta, len(self.latent))[0]
        factors = 1 + LINEAR_TOLERANCE**2 * torch.arange(-1.0, 2.0).double()[:, None, None]
        signals = self._signals(u * factors, theta)
        second_difference = signals.diff(n=2, dim=0)[0]  # only rounding, over so short a step
        return float((second_difference.square().mean(1) / signals[1].square().mean(1)).max().sqrt())

    def follows(self, theta: Tensor) -> bool:
        """Whether the recursion predicts the response to fresh noise."""
        u, move = self._trial(theta, len(self.latent))
        system, step = self.linearize(theta, None if self.linear else u), self.rounding**STEP_POWER
        move = move if self.linear else step * move
        change = self._signals(torch.stack([system.noise, system.noise + move]), theta).diff(dim=0)[0]
        errors = (system.lags.times(change) - system.shocks.times(move)).abs()
        sizes = system.shocks.add_gram(move.new_zeros(self.span, *errors.shape))[0].sqrt()
        allowed = LINEAR_TOLERANCE if self.linear else NONLINEAR_TOLERANCE * step
        return bool((errors <= allowed * sizes.maximum(FAINT * sizes.amax(1, keepdim=True))).all())

    def _signals(self, u: Tensor, theta: Tensor) -> Tensor:
        simulated = self.run(u, float(self.scales), theta)
        return (simulated - self.run(u[0], 0.0, theta)).abs().log() if self.scales else simulated

    def _trial(self, theta: Tensor, size: int) -> Tensor:
        return torch.from_numpy(stream(0, "recursion", str(size)).standard_normal((2, len(theta), size)))

    def _regress(self, changes: Tensor) -> tuple[Tensor, Tensor]:
        """The entries of Phi, and what it leaves of the runs (c, N, m), by Gram-Schmidt at every row."""
        lags, remainder = changes.new_zeros(self.order + 1, *changes.shape[1:]), changes
        basis: list[tuple[Tensor, Tensor, Tensor]] = []  # a lag's new part, its dual, and its coefficients
        for lag in range(self.order):
            part, mix = behind(changes, lag + 1), torch.zeros_like(lags[1:])
            mix[lag] = 1
            whole = (part.square() * self._quiet).sum(0) if lag else 0.0
            for earlier, dual, coefficients in basis:
                share = (dual * part).sum(0)
                part, mix = part.addcmul(earlier, share, value=-1), mix.addcmul(coefficients, share, value=-1)
            quiet = part * self._quiet
            square = (quiet * part).sum(0)
            dual = quiet.div_(square.masked_fill_(square <= SPANNED * whole, torch.inf))
            share = (dual * remainder).sum(0)
            remainder = remainder.addcmul(part, share, value=-1)
            lags[1:].addcmul_(mix, share, value=-1)
            basis.append((part, dual, mix))
        lags[0] = 1
        for lag in range(1, self.order + 1):
            lags[lag] = ahead(lags[lag], lag)
        return lags, remainder

    @cached_property
    def _places(self) -> Tensor:
        """(n,): where each value of z is among u and e, or past them if it moves nothing."""
        used = torch.cat([self.latent, self.row_places])
        return torch.full((self.model.noise.size,), len(used)).index_copy(0, used, torch.arange(len(used)))

    @cached_property
    def _first(self) -> Tensor | None:
        return None if torch.equal(self.first, torch.arange(len(self.row_places))) else self.first

    @cached_property
    def _perturbations(self) -> Tensor:
        """(c, q): the moves of u in each run."""
        amplitudes = torch.from_numpy(stream(0, "combs").uniform(*AMPLITUDES, len(self.latent)))
        colour = torch.arange(len(amplitudes)) % self.colours
        return amplitudes * (colour == torch.arange(self.colours)[:, None])

    @cached_property
    def _entries(self) -> Tensor:
        """(span, q): where each entry of Theta is among the runs (c, m), or past them."""
        size, rows = len(self.row_places), self.first + torch.arange(self.span)[:, None]
        places = torch.arange(len(self.first)) % self.colours * size + rows
        return places.where(rows < size, self.colours * size)

    @cached_property
    def _quiet(self) -> Tensor:
        """(c, 1, m): 1 where no noise of a run's colour enters a row."""
        quiet = torch.ones(self.colours * len(self.row_places) + 1, dtype=torch.float64)
        return quiet.index_fill(0, self._entries.flatten(), 0.0)[:-1].view(self.colours, 1, -1)
