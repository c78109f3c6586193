"""The fiducial density L(x | theta) J(x, theta) of Theorem 1 by Pyro's No-U-Turn sampler (Section 4.3).

It has the target of `exact` and none of its sampling code, so agreement between the two is a real check.

A gradient costs about the same for one point as for dozens. So the chains of a data set are joined into one
vector, whose density is the product of theirs, and a single NUTS trajectory moves them all. Each chain
still has the right distribution, and they start apart, so R-hat compares them as usual. They move in
coordinates that are free of the bounds and whitened by all chains' warm-up together.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from deepfid.base.doubts import Doubt
from deepfid.base.errors import InputError, SamplingError
from deepfid.base.progress import tick
from deepfid.fae.networks.seeding import seeded_torch
from deepfid.likelihood.locating.pilot import pilot
from deepfid.likelihood.probed.density import log_density
from deepfid.methods.chains import longest_chain, run_chains
from deepfid.methods.hamiltonian.metric import Metric, learn_metric
from deepfid.methods.sampler import Draws
from deepfid.methods.settings import Settings
from deepfid.models.model import Model
from deepfid.numerics.differences import Central

CHAINS = 16  # they share each gradient's cost, but one divergence stops them all
WARMUP = (20, 30, 40)  # transitions between whitenings: more each time, as the chains settle
DEPTH = 7  # at most 2**DEPTH gradients in a transition; a whitened density needs far fewer
TRANSITIONS_PER_DRAW = 12  # ample for chains that mix
STEP = 1e-4  # of the differences, in spreads: well above the error of a black box's density
DIVERGENT = 0.002  # the share of trajectories that may diverge, for each chain that they carry
_HALVINGS = 40  # bring a start within 1e-12 spreads of the estimate
_UNMIXED_REMEDY = "The density may have several peaks or an edge. Use method='exact'."
FIRST_STEP = 0.25  # in whitened units: stable from the outset, and NUTS tunes it
NARROWING = 10  # divides the pilot's spread, which is rough, to stay where the density is sure to be
LEAST_POINTS, POINTS_PER_PARAMETER = 64, 8  # for the first whitening: several for each direction
NEGLIGIBLE, PER_PARAMETER = 10, 2  # a fall in log density far beyond the p / 2 of a typical draw
GRADIENT_ROWS = 4 * CHAINS  # bounds the memory of one autograd graph

Target = Callable[[Tensor], Tensor]


def sample(model: Model, observed: Tensor, settings: Settings, rng: np.random.Generator) -> list[Draws]:
    """Draws for each row of `observed` (D, m)."""
    _kernel_class()
    estimate = pilot(model, observed, rng)
    outcomes = []
    for data, centre, spread in zip(observed, estimate.theta, estimate.spread, strict=True):
        with seeded_torch(rng), torch.enable_grad():  # Pyro draws from torch's global generator.
            try:
                outcomes.append(_sample_one(model, data, centre, spread, settings, rng))
            except SamplingError as error:
                outcomes.append(Draws.failed(len(model.names), error))
    return outcomes


def _sample_one(
    model: Model, data: Tensor, centre: Tensor, spread: Tensor, settings: Settings, rng: np.random.Generator
) -> Draws:
    space, count = model.space, settings.chains or CHAINS
    # An estimate on a bound is infinitely far away in free coordinates.
    margin = spread.minimum(space.upper - space.lower) / NARROWING
    middle = space.to_free(centre.clamp(space.lower + margin, space.upper - margin))
    scale = (spread / space.log_derivatives(middle).exp())[None, None]
    target = partial(_log_target, model, data, STEP * scale[0])
    points = max(LEAST_POINTS, POINTS_PER_PARAMETER * len(middle))
    near = _scattered(target, middle, Metric.diagonal(scale / NARROWING), points, rng)
    metric = _whitening(target, near, scale)
    free = _scattered(target, middle, metric, count, rng)
    for length in WARMUP[:-1]:
        chains = _Trajectories(target, free, metric, length, space.from_free)
        visited = torch.stack([chains.step() for _ in range(length)])
        free, metric = visited[-1], _whitening(target, visited[length // 2 :].flatten(0, 1), scale)
    chains = _Trajectories(target, free, metric, WARMUP[-1], space.from_free)
    for _ in range(WARMUP[-1]):
        chains.step()
    longest = longest_chain(replace(settings, chains=count), TRANSITIONS_PER_DRAW)
    (run,) = run_chains(chains, 1, settings, longest, rng)
    diverged, length = len(chains.kernel.diagnostics()["divergences"]), run.traces["theta"].shape[1]
    diagnostics = {"sampler": "hmc", "divergences": diverged}
    return run.draws(settings.draws, diagnostics, _doubts(diverged, length, count), _UNMIXED_REMEDY)


def _log_target(model: Model, data: Tensor, step: Tensor, free: Tensor) -> Tensor:
    """The log density (N,) in free coordinates (N, p), with a gradient that autograd can take."""
    automatic = model.structure.gradients == "automatic"

    def at(points: Tensor) -> Tensor:
        theta = model.space.from_free(points.flatten(0, -2))
        logs = log_density(model, data.expand(len(theta), -1), theta, differentiable=automatic)
        return logs.view(points.shape[:-1]) + model.space.log_jacobian(points)

    if automatic or not free.requires_grad:
        return at(free)
    # The density holds a black box's derivatives, and autograd cannot see how they change.
    stencil = Central(free.detach(), step)
    gradient = stencil.jacobian(at(stencil.points))
    return at(free.detach()) + (gradient * (free - free.detach())).sum(-1)


class _Trajectories:
    """One NUTS kernel over the offsets of all chains from `origin` (C, p), in whitened units."""

    def __init__(self, target: Target, origin: Tensor, metric: Metric, warmup: int, to_theta: Target) -> None:
        self._origin, self._metric, self._to_theta = origin, metric, to_theta
        self.kernel = _kernel_class()(
            potential_fn=lambda state: -target(self._position(state)).sum(),
            step_size=FIRST_STEP,
            adapt_mass_matrix=False,
            max_tree_depth=DEPTH,
        )
        self._state = {"offsets": torch.zeros_like(origin)}
        self.kernel.initial_params = self._state
        self.kernel.setup(warmup)

    def step(self) -> Tensor:
        tick()
        self._state = self.kernel.sample(self._state)
        return self._position(self._state).detach()

    def advance(self, rng: np.random.Generator) -> dict[str, Tensor]:
        before, after = self._position(self._state).detach(), self.step()
        return {"theta": self._to_theta(after)[None], "acceptance": (after != before).any(-1).double()[None]}

    def keep(self, rows: list[int]) -> None:
        """There is one data set, so nothing is ever dropped."""

    def _position(self, state: dict[str, Tensor]) -> Tensor:
        return self._origin + self._metric.velocity(state["offsets"][None])[0]


def _scattered(
    target: Target, middle: Tensor, metric: Metric, count: int, rng: np.random.Generator
) -> Tensor:
    """Points about one spread from `middle`, each moved inwards until its density is not negligible."""
    offsets = metric.velocity(torch.from_numpy(rng.standard_normal((1, count, len(middle)))))[0]
    at_middle = target(middle[None]).detach().nan_to_num(-math.inf, neginf=-math.inf)
    floor = at_middle - NEGLIGIBLE - PER_PARAMETER * len(middle)
    for _ in range(_HALVINGS):
        poor = ~(target(middle + offsets).detach() > floor)
        if not poor.any():
            return middle + offsets
        offsets[poor] /= 2
    raise SamplingError(
        "HMC found no parameter values near the pilot estimate that could have produced these data.",
        "Use method='exact', which handles a support that depends on the parameters.",
    )


def _whitening(target: Target, points: Tensor, fallback: Tensor) -> Metric:
    gradients = []
    for part in points.split(GRADIENT_ROWS):
        part = part.clone().requires_grad_()
        gradients.append(torch.autograd.grad(target(part).sum(), part)[0])
    return learn_metric(points[None], torch.cat(gradients)[None], fallback)


def _doubts(diverged: int, length: int, chains: int) -> list[Doubt]:
    if diverged <= DIVERGENT * chains * length:
        return []
    message = f"{diverged:,} of {length:,} HMC trajectories diverged, so part of the mass may be missing."
    return [Doubt("divergences", message, "The density has an edge or a narrow neck. Use method='exact'.")]


def _kernel_class() -> Any:
    try:
        from pyro.infer.mcmc import NUTS
    except ImportError:
        remedy = "Install it with: pip install 'deepfid[hmc]'"
        raise InputError("The method hmc needs Pyro.", remedy) from None
    return NUTS
