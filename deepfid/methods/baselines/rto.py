"""Randomize-then-optimize with Metropolis-Hastings (Bardsley, Solonen, Haario and Laine, 2014).

This is the Bayesian comparison of the paper's Section 4.3: its target is the posterior exp(-|r|^2 / 2) under
a flat prior on a box, for a curve with normal noise of known scale, r = (f(theta) - x) / sigma.

With Q from the thin QR of the Jacobian J of r at the mode, a proposal solves Q'r(theta) = e for standard
normal e, and is rejected if there is no solution. Its density is proportional to
|det Q'J| exp(-|Q'r|^2 / 2), so with log c = log|det Q'J| + (|r|^2 - |Q'r|^2) / 2 it is accepted with
probability min(1, c_current / c_proposed).

Such a posterior is often improper, as it is for BOD, and then the box is part of the answer. It is
recorded, and a side that the user did not choose raises a doubt when draws come near it.
"""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from deepfid.base.budget import Budget
from deepfid.base.doubts import Doubt
from deepfid.base.errors import InputError, ModelError, SamplingError, suggest
from deepfid.likelihood.locating.pilot import pilot
from deepfid.methods.chains import Traces, chain_count, longest_chain, run_chains
from deepfid.methods.sampler import Draws
from deepfid.methods.settings import Settings
from deepfid.models.derivatives import linearize, noise_derivative
from deepfid.models.model import Model
from deepfid.numerics.least_squares import Solution, least_squares

REACH = 20.0  # standard errors from the mode to a side with no box or bound: far beyond a normal's mass
NEAR_SIDE = 0.005  # the share of draws allowed in the outer half of such a side; a light tail has none
BURN_IN = 20  # an independence chain forgets its start within a few accepted proposals
TRANSITIONS_PER_DRAW = 40  # room for a low acceptance rate
SOLVER_STEPS = 40  # in a round, after which proposals that have left the box are dropped
SOLVER_ROUNDS = 25  # a solution far along a curved ridge takes hundreds of steps; giving up cuts that tail
ABANDONED = 0.005  # the share of proposals left unfinished that is small beside the tail of an interval
SOLVED = 1e-4  # in standard deviations: too little to change the acceptance ratio
_BATCH = Budget(400_000)  # Jacobian values: few enough for the cache, many enough to hide overhead
_MOST_AHEAD = 128  # transitions solved in advance, which are wasted once the chains are done
MODE_STEPS = 5 * SOLVER_STEPS  # the mode is found once, and every proposal depends on it
TEST_SCORES = (-3.0, 1.0, 4.0)  # in both tails, where other noise parts from the normal
# A scale is known if it varies by less than SAME_SCALE, the error of differences, at these points.
TEST_POINTS, TEST_WIDTH, SAME_SCALE = 4, 0.1, 1e-5


def sample(model: Model, observed: Tensor, settings: Settings, rng: np.random.Generator) -> list[Draws]:
    """Draws for each row of `observed` (D, m)."""
    scale, given, count = known_scale(model), _given_box(model, settings.box), chain_count(settings)
    chains = _Proposals(model, observed, scale, given, count, rng)
    low, high, mode = chains.low, chains.high, chains.mode
    for _ in range(BURN_IN):
        chains.advance(rng)
    runs = run_chains(chains, len(observed), settings, longest_chain(settings, TRANSITIONS_PER_DRAW), rng)
    boxes = torch.stack([low, high], 1)
    chosen = given.isfinite() | (boxes == torch.stack([model.space.lower, model.space.upper]))
    outcomes = [_outcome(model, *row, settings.draws) for row in zip(runs, mode, boxes, chosen, strict=True)]
    for outcome, run, abandoned in zip(outcomes, runs, chains.abandoned.tolist(), strict=True):
        if abandoned > ABANDONED * run.traces["started"].size:
            message = f"The solver left {abandoned:,} RTO proposals unfinished, so a tail may be missing."
            outcome.doubts.append(Doubt("invalid-proposals", message, "Give a smaller box, or use exact."))
    return outcomes


def known_scale(model: Model) -> Tensor:
    """(m,): each observation's standard deviation. Refuses a model that is not a curve plus normal noise."""
    noise, structure = model.noise, model.structure
    if structure.gradients and structure.affine and noise.independent and noise.continuous:
        normal = all(noise.at_score(s).allclose(noise.median + s * noise.spread) for s in TEST_SCORES)
        shifts = np.random.default_rng(0).normal(0, TEST_WIDTH, (TEST_POINTS, len(model.names)))
        theta = model.space.perturb(model.space.start, torch.from_numpy(shifts))
        derivatives = noise_derivative(model, noise.median.expand(len(theta), -1), theta)[1].detach()
        derivatives = derivatives[derivatives.isfinite().all(-1)]
        known = len(derivatives) > 1 and derivatives.allclose(derivatives[:1], rtol=SAME_SCALE, atol=0)
        if normal and known and derivatives.all():
            return derivatives[0].abs() * noise.spread
    raise ModelError(
        f"The method rto needs a smooth curve plus independent normal noise of known scale, and "
        f"{model.name} is not.",
        "Fix the noise's scale at a known value, or use method='exact'.",
    )


class _Proposals:
    """C independence chains for each data set."""

    def __init__(
        self,
        model: Model,
        observed: Tensor,
        scale: Tensor,
        given: Tensor,
        count: int,
        rng: np.random.Generator,
    ) -> None:
        self._model, self._observed, self._scale = model, observed, scale
        space, start = model.space, pilot(model, observed, rng).theta
        self.mode = least_squares(self._residuals, start, space, MODE_STEPS).theta
        jacobian = self._residuals(self.mode, torch.arange(len(observed)))[1].nan_to_num(0, 0, 0)
        self._basis, triangle = torch.linalg.qr(jacobian.mT)
        identity = torch.eye(len(model.names), dtype=torch.float64)
        errors = torch.linalg.solve_triangular(triangle, identity, upper=True).norm(dim=-1)
        self.low = given[0].where(given[0].isfinite(), self.mode - REACH * errors).maximum(space.lower)
        self.high = given[1].where(given[1].isfinite(), self.mode + REACH * errors).minimum(space.upper)
        self._active = torch.arange(len(observed))
        self._theta = self.mode[:, None].repeat(1, count, 1)
        # An infinite log c makes each chain accept its first valid proposal.
        self._log_c = torch.full((len(observed), count), math.inf, dtype=torch.float64)
        self.abandoned = torch.zeros(len(observed), dtype=torch.long)
        self._waiting: list[tuple[Tensor, Tensor]] = []

    def advance(self, rng: np.random.Generator) -> dict[str, Tensor]:
        if not self._waiting:
            self._waiting = self._next_proposals(rng)
        theta, log_c = self._waiting.pop()
        accepted = torch.from_numpy(-rng.exponential(size=tuple(log_c.shape))) < self._log_c - log_c
        self._theta = theta.where(accepted[..., None], self._theta)
        self._log_c = log_c.where(accepted, self._log_c)
        return {"theta": self._theta, "acceptance": accepted.double(), "started": self._log_c.isfinite()}

    def keep(self, rows: list[int]) -> None:
        self._active, self._theta, self._log_c = self._active[rows], self._theta[rows], self._log_c[rows]
        self._waiting = [(theta[rows], log_c[rows]) for theta, log_c in self._waiting]

    def _next_proposals(self, rng: np.random.Generator) -> list[tuple[Tensor, Tensor]]:
        """Proposals do not depend on a chain's state, so those of many transitions are solved together."""
        active, chains, size = self._theta.shape
        rows = _BATCH.items(size * self._model.size)
        ahead = Budget(rows, most=_MOST_AHEAD).items(active * chains)
        datasets = self._active.repeat_interleave(chains).repeat(ahead)
        shifts = torch.from_numpy(rng.standard_normal((len(datasets), size)))
        parts = [self._propose(*part) for part in zip(datasets.split(rows), shifts.split(rows), strict=True)]
        shape = (ahead, active, chains)
        theta, log_c = (torch.cat(x).unflatten(0, shape) for x in zip(*parts, strict=True))
        return list(zip(theta, log_c, strict=True))

    def _propose(self, datasets: Tensor, shifts: Tensor) -> tuple[Tensor, Tensor]:
        """Proposals, and their log c: infinite for one that has no solution in the box."""
        theta, rows = self.mode[datasets], torch.arange(len(datasets))
        for _ in range(SOLVER_ROUNDS):
            solution = self._solve(datasets[rows], shifts[rows], theta[rows])
            theta[rows] = solution.theta
            unsolved = ~solution.converged & solution.cost.isfinite() & (solution.cost > SOLVED**2)
            rows = rows[unsolved & self._inside(solution.theta, datasets[rows])]
            if not len(rows):
                break
        self.abandoned += datasets[rows].bincount(minlength=len(self.mode))
        residuals, jacobian = self._residuals(theta, datasets)
        basis = self._basis[datasets]
        inner = (residuals[:, None] @ basis)[:, 0]
        unexplained = residuals.square().sum(-1) - inner.square().sum(-1)
        log_c = torch.linalg.slogdet(jacobian @ basis)[1] + unexplained / 2
        solved = log_c.isfinite() & ((inner - shifts).norm(dim=-1) < SOLVED)
        return theta, log_c.where(solved & self._inside(theta, datasets), math.inf)

    def _solve(self, datasets: Tensor, shifts: Tensor, start: Tensor) -> Solution:
        def projected(theta: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
            residuals, jacobian = self._residuals(theta, datasets[rows])
            basis = self._basis[datasets[rows]]
            return (residuals[:, None] @ basis)[:, 0] - shifts[rows], jacobian @ basis

        return least_squares(projected, start, self._model.space, SOLVER_STEPS)

    def _inside(self, theta: Tensor, datasets: Tensor) -> Tensor:
        return ((theta > self.low[datasets]) & (theta < self.high[datasets])).all(-1)

    def _residuals(self, theta: Tensor, datasets: Tensor) -> tuple[Tensor, Tensor]:
        curve, jacobian = linearize(self._model, self._model.noise.median.expand(len(theta), -1), theta)
        return (curve - self._observed[datasets]) / self._scale, jacobian / self._scale


def _given_box(model: Model, box: Mapping | None) -> Tensor:
    """(2, p): the user's sides, and infinity for the rest."""
    sides = torch.tensor([[-math.inf], [math.inf]], dtype=torch.float64).repeat(1, len(model.names))
    for name, ends in (box or {}).items():
        if name not in model.names:
            remedy = suggest(name, model.names)
            raise InputError(f"The box names {name!r}, which is not a free parameter.", remedy)
        column = model.names.index(name)
        try:
            low, high = map(float, ends)
        except (TypeError, ValueError):
            low = high = math.nan
        if not max(low, float(model.space.lower[column])) < min(high, float(model.space.upper[column])):
            raise InputError(f"The box of {name} is {ends!r}.", "Give low then high, overlapping the bounds.")
        sides[0, column], sides[1, column] = low, high
    return sides


def _outcome(model: Model, run: Traces, mode: Tensor, box: Tensor, chosen: Tensor, draws: int) -> Draws:
    if not run.traces["started"].all():
        error = SamplingError(
            f"Hardly any RTO proposal had a solution inside the box ({run.mean('acceptance'):.1%} accepted).",
            "Give a box around the estimate, or use method='exact'.",
        )
        return Draws.failed(len(mode), error)
    sides = dict(zip(model.names, box.T.tolist(), strict=True))
    outcome = run.draws(
        draws, {"sampler": "rto", "box": sides}, [], "Give a smaller box, or use method='exact'."
    )
    if outcome.error:
        return outcome
    low, high = ((box + mode) / 2).numpy()
    shares = np.stack([(outcome.values < low).mean(0), (outcome.values > high).mean(0)])
    near = ((shares > NEAR_SIDE) & ~chosen.numpy()).any(0)
    if not near.any():
        return outcome
    names = ", ".join(name for name, flagged in zip(model.names, near, strict=True) if flagged)
    doubt = Doubt(
        "prior-box",
        f"The RTO posterior of {names} reaches far towards the side of a box that deepfid chose for its "
        "flat prior. It may be improper, so that the box sets the interval.",
        "Give box={name: (low, high)}, or use method='exact'.",
    )
    return replace(outcome, doubts=[*outcome.doubts, doubt])
