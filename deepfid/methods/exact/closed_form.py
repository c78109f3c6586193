"""The fiducial distribution of a wide linear model with normal noise, drawn directly.

With x = X b + s w z, the columns of B are X and w z, and sqrt(det B'B) is a constant over s: the part of the
residual that X cannot fit does not depend on b. So s^2 is RSS / chi-square(m - k), and b given s is normal
around the weighted least-squares fit: Student's t. Bounds cut that off, so draws outside them are dropped.
"""

import numpy as np
import torch
from torch import Tensor

from deepfid.base import limits
from deepfid.base.errors import ModelError, SamplingError
from deepfid.likelihood.probed.linear import Linear, linear_form
from deepfid.methods.diagnostics import end_errors
from deepfid.methods.exact import stages
from deepfid.methods.exact.rounding import ADDED_ULPS
from deepfid.methods.sampler import Draws, without_chains
from deepfid.methods.settings import Settings
from deepfid.models.model import Model
from deepfid.models.parameter import listed

ROUNDS = 40  # the most rounds of proposals: twice what LEAST_INSIDE needs
LEAST_INSIDE = 0.05  # of the proposals; if the bounds leave fewer, dropping the rest is too slow
LEAST_PROPOSALS = 200  # in a round: enough to judge that share
NAMED = 0.01  # the error names a parameter if its bounds cut off this share of the proposals


def check_width(model: Model, method: str) -> None:
    """Refuse a model that has too many parameters for anything but the closed form, unless that applies."""
    if len(model.names) <= limits.GENERAL_PARAMETERS:
        return
    if isinstance(form := linear_form(model), str):
        raise _too_wide(model, form)
    if method not in ("auto", "exact"):
        raise ModelError(
            f"{len(model.names):,} free parameters is past the limit of {limits.GENERAL_PARAMETERS} for "
            f"method {method}.",
            "Use method exact, which has a closed form for this model.",
        )


def sample(model: Model, observed: Tensor, settings: Settings, rng: np.random.Generator) -> list[Draws]:
    """By the closed form where it applies, and else by importance sampling."""
    if isinstance(form := linear_form(model), str):
        return stages.sample(model, observed, settings, rng)
    outcomes = [_sample_one(model, form, x, settings.draws, rng) for x in observed]
    failed = [row for row, outcome in enumerate(outcomes) if outcome.error]
    if failed and len(model.names) <= limits.GENERAL_PARAMETERS:
        for row, outcome in zip(failed, stages.sample(model, observed[failed], settings, rng), strict=True):
            outcomes[row] = outcome
    return outcomes


def _sample_one(model: Model, form: Linear, x: Tensor, count: int, rng: np.random.Generator) -> Draws:
    basis, root = form.factors
    weighted, freedom = (x - form.centre) / form.spread, model.size - len(root)
    fitted = weighted @ basis
    # Data that fit exactly have no density. Noise of the size of their rounding gives an honest width.
    rounding = model.simulator.rounding * (((x.abs() + form.centre.abs()) / form.spread).norm() or 1.0)
    residual = (weighted - basis @ fitted).norm().clamp_min(ADDED_ULPS * rounding * (freedom / len(x)) ** 0.5)
    size, kept, inside = max(count, LEAST_PROPOSALS), [], 0
    for _ in range(ROUNDS):
        theta = _propose(form, fitted, residual, freedom, size, rng)
        kept.append(theta[model.space.contains(theta)])
        inside += len(kept[-1])
        if inside >= count or inside < LEAST_INSIDE * size * len(kept):
            break
    if inside < count:
        return Draws.failed(len(model.names), _cut_off(model, theta))
    theta = torch.cat(kept)[:count]
    if not form.holds(model, theta):
        return Draws.failed(
            len(model.names), _too_wide(model, "It is linear near its start, but not near the data.")
        )
    values, names = theta.numpy(), [model.names[column] for column in form.columns.tolist()]
    diagnostics = {
        **without_chains("closed-form", values),
        "ess": float(count),
        "closed_form": "Student's t" if form.scale else "normal",
        "proposals": size * len(kept),
        "efficiency": inside / (size * len(kept)),
        "pareto_k": 0.0,  # The weights are equal.
        "invalid": 0,
        "end_errors_90": dict(zip(model.names, end_errors(values, 0.9, count).T.tolist(), strict=True)),
        "least_squares": dict(zip(names, _coefficients(form, fitted[None])[0].tolist(), strict=True)),
    }
    noise = residual / freedom**0.5 if form.scale else 1.0
    only_rounding = noise * len(x) ** 0.5 < stages.ROUNDING_LEVEL * rounding
    return Draws(values, diagnostics, [stages.ROUNDING] if only_rounding else [])


def _propose(
    form: Linear, fitted: Tensor, residual: Tensor, freedom: int, count: int, rng: np.random.Generator
) -> Tensor:
    """(count, p), ignoring the bounds. `fitted` is Q'x and `residual` is sqrt(RSS), both weighted."""
    scores = torch.from_numpy(rng.standard_normal((count, len(fitted))))
    if form.scale is None:
        return _coefficients(form, fitted + scores)
    factors = residual / torch.from_numpy(rng.chisquare(freedom, count)).sqrt()
    theta = scores.new_empty(count, len(fitted) + 1)
    theta[:, form.columns] = _coefficients(form, fitted + factors[:, None] * scores)
    theta[:, form.scale.column] = form.scale.value(factors)
    return theta


def _coefficients(form: Linear, rotated: Tensor) -> Tensor:
    """The b (N, k) for which R (b - start) is `rotated`."""
    return form.start + torch.linalg.solve_triangular(form.factors[1], rotated.mT, upper=True).mT


def _cut_off(model: Model, theta: Tensor) -> SamplingError:
    outside = ((theta <= model.space.lower) | (theta >= model.space.upper)).double().mean(0)
    blamed = max(int((outside > NAMED).sum()), 1)
    worst = outside.argsort(descending=True, stable=True)[:blamed]
    names = listed([model.names[column] for column in worst.tolist()])
    return SamplingError(
        f"The bounds of {names} cut off nearly all of the distribution. Past {limits.GENERAL_PARAMETERS} "
        f"parameters, they must leave {LEAST_INSIDE:.0%} of it.",
        "Remove any bound that is not a fact about its parameter, or fit fewer parameters at a time.",
    )


def _too_wide(model: Model, cause: str) -> ModelError:
    return ModelError(
        f"The model {model.name} has {len(model.names):,} free parameters. Past {limits.GENERAL_PARAMETERS}, "
        f"a model must be linear in them, with normal noise whose scale is known or one parameter. {cause}",
        "State it in that form if it has it, or fit fewer parameters at a time.",
    )
