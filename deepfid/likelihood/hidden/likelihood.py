"""The likelihood of a series with a hidden state, and the fiducial density of its parameters.

The likelihood is the Kalman filter's where the rows' centres are linear in the hidden noise u, and otherwise
Laplace's approximation. For the density, u is drawn given theta and the data, and the pair is weighted by
rho(u) rho(e) sqrt(det B'B) / |df/de| over the density of that draw. The numerator comes from runs of the
simulator at u, so an error in the recursion or in Laplace's approximation costs efficiency and adds no bias.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from deepfid.base.budget import Budget
from deepfid.likelihood.hidden import smoother
from deepfid.likelihood.hidden.particles import filtered
from deepfid.likelihood.hidden.recursion import Recursion
from deepfid.likelihood.hidden.smoother import Smoothed, centre_sites, scale_sites, smooth, squares_of
from deepfid.likelihood.interface import Expansion, Generated
from deepfid.models.differentiate import step_scale
from deepfid.numerics.differences import Forward
from deepfid.numerics.linalg import diagonal, log_or_nothing, log_volume

ROUGHLY_SOLVED, SOLVED = 0.05, 1e-4  # tolerances of the mode: for a proposal, and for a likelihood
STEP_POWER = 0.22  # the rounding error to this power is the step in standard errors: 4e-4 in float64
FOLLOWING = 2  # Gauss-Newton steps by which a nonlinear state follows a small move of theta
FISHER_WEIGHT = 2.0  # the information of one normal row on its log scale
# Draws of u for a nonlinear state; each row adds to the variance of the estimate.
ROWS_PER_TRY, FEWEST_TRIES, MOST_TRIES = 50, 3, 12
ROWS_PER_PAIR, FEWEST_PAIRS, MOST_PAIRS = 80, 2, 24  # pairs of particles, which grow likewise
# The cost of one simulated value; passes for a hidden scale and for a nonlinear state.
VALUE_COST, SCALE_COST, NONLINEAR_COST = 1.0, 5, 5
BATCH = Budget(1_000_000)  # simulated values in one call: a loop over time needs many to hide its overhead


class LikelihoodTerms(NamedTuple):
    """The log likelihood at theta, and the parts of it whose derivatives give the information."""

    log: Tensor
    innovations: Tensor
    variances: Tensor
    centre: Tensor


class HiddenState(Generated):
    smooth = True

    def __init__(self, recursion: Recursion) -> None:
        super().__init__(recursion.model)
        self.recursion, size = recursion, recursion.model.size
        self.exact = recursion.linear and not recursion.scales
        values = (recursion.colours + 2) * size
        passes = 1 if self.exact else SCALE_COST if recursion.scales else NONLINEAR_COST
        self.cost = VALUE_COST * values * (len(self.model.names) + 1) * passes * len(self.model.names)
        self.batch = BATCH.items(values)

    def expand(
        self, data: Tensor, theta: Tensor, standard_error: Tensor, noise: Tensor | None = None
    ) -> Expansion:
        rows = self.batch // (theta.shape[1] + 1) + 1
        starts = [None] * len(data.split(rows)) if noise is None else noise.nan_to_num(0, 0, 0).split(rows)
        parts = map(self._expand, data.split(rows), theta.split(rows), standard_error.split(rows), starts)
        return Expansion.joined(parts)

    def data_jacobian(self, data: Tensor, theta: Tensor, standard_error: Tensor) -> Tensor:
        """The standardised innovations are held; for a hidden scale, u at its most likely value."""
        smoothed = self._laplace(data, theta, SOLVED)[0]
        if self.recursion.scales:
            u = smoothed.noise[0]
            centre, scale = self.recursion.signal(u[None], smoothed.system, theta)
            return self._data_jacobian(data, theta, u, (data - centre) / scale[0], standard_error)
        stencil, near = self._around(data, theta, standard_error, smoothed.noise[0])
        standardised = near.innovations * near.variances.rsqrt()
        changes = -stencil.jacobian(standardised).transpose(0, 1) * near.variances[0].sqrt()
        return smoothed.system.lags.solve(smoothed.solved.lower.times(changes)).transpose(0, 1)

    def log_jacobian(self, data: Tensor, theta: Tensor, standard_error: Tensor) -> None:
        return None

    def log_density(self, data: Tensor, theta: Tensor, rng: np.random.Generator) -> Tensor:
        u, e, log = self._draw(data, theta, rng)
        space = self.model.space
        # A stationary state's spread has a pole at the bound of its coefficient.
        room = (theta - space.lower).minimum(space.upper - theta)
        standard_error = step_scale(theta, space).minimum(room) / math.sqrt(self.model.size)
        return log_or_nothing(log + log_volume(self._data_jacobian(data, theta, u, e, standard_error)))

    def log_estimate(self, data: Tensor, theta: Tensor, rng: np.random.Generator) -> Tensor:
        return self._draw(data, theta, rng)[2]

    def row_logs(self, data: Tensor, theta: Tensor) -> Tensor:
        e = theta.new_tensor([0.0, 1.0])[:, None, None]
        centre, moved = self.recursion.run(theta.new_zeros(len(self.recursion.latent)), e, theta)
        return smoother.row_logs(data, centre, moved - centre)

    def residuals(self, data: Tensor, theta: Tensor, rng: np.random.Generator) -> Tensor:
        parts = zip(data.split(self.batch), theta.split(self.batch), strict=True)
        return torch.cat([self._draw(*part, rng)[1] for part in parts])

    def _draw(self, data: Tensor, theta: Tensor, rng: np.random.Generator) -> tuple[Tensor, Tensor, Tensor]:
        """u and e given theta and the data, and the log of an unbiased estimate of the likelihood."""
        recursion, size = self.recursion, self.model.size
        if recursion.scales:
            smoothed = self._laplace(data, theta, ROUGHLY_SOLVED)[0]
            pairs = min(max(size // ROWS_PER_PAIR, FEWEST_PAIRS), MOST_PAIRS)
            path, log_weight = filtered(squares_of(data, smoothed.system), smoothed, 2 * pairs, rng)
            u, logs = path[None], log_weight[None]
        else:
            system = smoother.centre_mode(recursion, data, theta, ROUGHLY_SOLVED)[0]
            tries = 1 if self.exact else min(FEWEST_TRIES + size // ROWS_PER_TRY, MOST_TRIES)
            smoothed = smooth(system, centre_sites(data, system), tries, rng)
            u, logs = smoothed.noise[1:], -smoothed.sites.logs(smoothed.signal[1:])
        centre, scale = recursion.signal(u, smoothed.system, theta)
        logs = log_or_nothing(logs + smoother.row_logs(data, centre, scale).sum(2))
        chosen = (logs + torch.from_numpy(rng.gumbel(size=logs.shape))).argmax(0), torch.arange(len(data))
        log = smoothed.evidence + logs.logsumexp(0) - math.log(len(logs))
        return u[chosen], ((data - centre) / scale)[chosen], log

    def _data_jacobian(
        self, data: Tensor, theta: Tensor, u: Tensor, e: Tensor, standard_error: Tensor
    ) -> Tensor:
        """B (N, p, m): the derivatives of the data in theta, at noise u and e that gives them."""
        stencil = self._stencil(theta, standard_error)
        return stencil.jacobian(torch.cat([data[None], self.recursion.run(u, e, stencil.points[1:])]))

    def _stencil(self, theta: Tensor, standard_error: Tensor) -> Forward:
        return Forward(theta, self.recursion.rounding**STEP_POWER * standard_error, self.model.space)

    def _laplace(
        self, data: Tensor, theta: Tensor, tolerance: float, start: Tensor | None = None
    ) -> tuple[Smoothed, Tensor]:
        """Laplace's normal approximation to the state, and the length of the last step towards its mode."""
        if self.recursion.scales:
            system = self.recursion.linearize(theta)
            start = None if start is None else start - system.scale.abs().log()
            signal, last_step = smoother.scale_mode(data, system, tolerance, start)
            return smooth(system, scale_sites(squares_of(data, system), signal)), last_step
        system, last_step = smoother.centre_mode(self.recursion, data, theta, tolerance, start)
        return smooth(system, centre_sites(data, system)), last_step

    def _expand(self, data: Tensor, theta: Tensor, standard_error: Tensor, start: Tensor | None) -> Expansion:
        """The score is by differences, and the information that of the innovations (Harvey, 1989)."""
        state, last_step = theta[:, :0], 0 * theta[:, 0]
        if not self.exact:
            smoothed, last_step = self._laplace(data, theta, SOLVED, start)
            if self.recursion.scales:
                state = smoothed.signal[0] + smoothed.system.scale.abs().log()
            else:
                state = smoothed.noise[0]
        stencil, near = self._around(data, theta, standard_error, state)
        parts = [near.innovations * near.variances[0].rsqrt(), near.variances.log() * 0.5**0.5]
        if self.recursion.scales:
            parts.append(near.centre * (-state).exp())
        derivatives = stencil.jacobian(torch.cat(parts, 2))
        information = derivatives @ derivatives.mT
        # A forward difference gives the gradient half a step ahead.
        score = stencil.jacobian(near.log) + stencil.step * diagonal(information) / 2
        log = near.log[0].where(last_step < smoother.NEARLY_SOLVED, math.nan)
        return Expansion(log_or_nothing(log), score, information, state)

    def _around(
        self, data: Tensor, theta: Tensor, standard_error: Tensor, state: Tensor
    ) -> tuple[Forward, LikelihoodTerms]:
        """A stencil, and the terms (1 + p, N, ...) at its points, all from one `state`."""
        stencil, copies = self._stencil(theta, standard_error), theta.shape[1] + 1
        terms = self._terms_at(data.repeat(copies, 1), stencil.points.flatten(0, 1), state.repeat(copies, 1))
        return stencil, LikelihoodTerms(*(part.unflatten(0, (copies, -1)) for part in terms))

    def _terms_at(self, data: Tensor, theta: Tensor, state: Tensor) -> LikelihoodTerms:
        """Every point takes the same number of steps from the state, so that their errors cancel."""
        if not self.recursion.scales:
            for _ in range(1 if self.exact else 1 + FOLLOWING):
                system = self.recursion.linearize(theta, None if self.exact else state)
                smoothed = smooth(system, centre_sites(data, system))
                state = smoothed.noise[0]
            return LikelihoodTerms(smoothed.evidence, smoothed.innovations, smoothed.variances, system.centre)
        system = self.recursion.linearize(theta)
        squares, log_scales = squares_of(data, system), system.scale.abs().log()
        signal = smooth(system, scale_sites(squares, state - log_scales)).signal[0]
        smoothed = smooth(system, scale_sites(squares, signal))
        rows = smoother.row_logs(data, system.centre, (log_scales + smoothed.signal[0]).exp()).sum(1)
        # Newton's sites vary too much to give an information, so use Fisher's, fixed while theta moves.
        expected = smooth(system, scale_sites(squares, state - log_scales, FISHER_WEIGHT))
        log = smoothed.evidence + rows - smoothed.sites.logs(smoothed.signal[0])
        return LikelihoodTerms(log, expected.innovations, expected.variances, system.centre)
