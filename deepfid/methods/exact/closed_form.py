"""The fiducial distribution of a wide linear model with normal noise, drawn directly.

With x = X b + s w z, the columns of B are X and w z, and sqrt(det B'B) is a constant over s: the part of the
residual that X cannot fit does not depend on b. So s^2 is RSS / chi-square(m - k), and b given s is normal
around the weighted least-squares fit: Student's t. Bounds cut that off, so draws outside them are dropped.
"""

from typing import TypeGuard

import numpy as np
import torch
from torch import Tensor

from deepfid.base import limits
from deepfid.base.errors import ModelError, SamplingError
from deepfid.base.seeds import Random, among, single
from deepfid.formula.curve import CurveModel
from deepfid.likelihood.interface import Unsupported
from deepfid.likelihood.probed.linear import WIDE, Linear, linear_form
from deepfid.likelihood.stated.independent import FamilyLikelihood
from deepfid.likelihood.stated.linear import is_linear, stated_form
from deepfid.methods.batch import Batch
from deepfid.methods.diagnostics import end_errors
from deepfid.methods.exact.rounding import ADDED_ULPS, ROUNDING, ROUNDING_LEVEL
from deepfid.methods.sampler import Draws, without_chains
from deepfid.methods.settings import Settings
from deepfid.models.model import Model
from deepfid.models.parameter import listed

ROUNDS = 40  # the most rounds of proposals: twice what LEAST_INSIDE needs
LEAST_INSIDE = 0.05  # of the proposals; if the bounds leave fewer, dropping the rest is too slow
LEAST_PROPOSALS = 200  # in a round: enough to judge that share
FAR_BOUND = 4.0  # deviations of the draws; a bound further from their mean cuts off under 1 in 30,000
NAMED = 0.01  # the error names a parameter if its bounds cut off this share of the proposals


def check_width(model: Model, method: str) -> None:
    """Refuse a model that has too many parameters for anything but the closed form, unless that applies."""
    if has_fallback(model):
        return
    if obstacle := _obstacle(model):
        raise _too_wide(model, obstacle)
    if method not in ("auto", "exact"):
        raise ModelError(
            f"{len(model.names):,} free parameters is past the limit of {limits.GENERAL_PARAMETERS} for "
            f"method {method}.",
            "Use method exact, which has a closed form for this model.",
        )


def applies(model: Model) -> bool:
    return len(model.names) > WIDE and _obstacle(model) is None


def has_fallback(model: Model) -> bool:
    """Whether the general kernel can take a model with this many parameters."""
    return len(model.names) <= limits.GENERAL_PARAMETERS


def sample(batch: Batch, settings: Settings, rng: Random) -> list[Draws]:
    outcomes = []
    for rows, part in batch.by_model():
        model, likelihood = part.model, part.likelihood
        if _is_stated(model) and isinstance(likelihood, FamilyLikelihood):
            form = stated_form(likelihood)
        else:
            form = linear_form(model)
        outcomes += [_sample_one(model, form, x, settings.draws, single(among(rng, rows))) for x in part.data]
    return outcomes


def _is_stated(model: Model) -> TypeGuard[CurveModel]:
    """A formula for the scale, such as sqrt(v), may also be a plain factor. Only probing shows that."""
    return isinstance(model, CurveModel) and model.censoring is None and model.data.is_regression


def _obstacle(model: Model) -> str | None:
    if _is_stated(model):
        return None if is_linear(model) else "It is not linear in its parameters."
    try:
        linear_form(model)
    except Unsupported as reason:
        return str(reason)
    return None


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
    if not (_is_stated(model) or form.holds(model, theta)):
        return Draws.failed(
            len(model.names), _too_wide(model, "It is linear near its start, but not near the data.")
        )
    values, names = theta.numpy(), [model.names[column] for column in form.columns.tolist()]
    least_squares = dict(zip(names, _coefficients(form, fitted[None])[0].tolist(), strict=True))
    diagnostics = {
        **without_chains("closed-form", values),
        "ess": float(count),
        "closed_form": "Student's t" if form.scale else "normal",
        "proposals": size * len(kept),
        "efficiency": inside / (size * len(kept)),
        "pareto_k": 0.0,  # The weights are equal.
        "invalid": 0,
        "end_errors_90": dict(zip(model.names, end_errors(values, 0.9, count).T.tolist(), strict=True)),
        "least_squares": least_squares,
    }
    if exact := _is_clear_of_bounds(model, form, theta):
        mle = dict(least_squares)
        if form.scale:
            mle[model.names[form.scale.column]] = float(form.scale.value(residual / len(x) ** 0.5))
        diagnostics["maximum_likelihood"] = {name: mle[name] for name in model.names}
    noise = residual / freedom**0.5 if form.scale else 1.0
    only_rounding = noise * len(x) ** 0.5 < ROUNDING_LEVEL * rounding
    return Draws(values, diagnostics, [ROUNDING] if only_rounding else [], quick=True, exact=exact)


def _is_clear_of_bounds(model: Model, form: Linear, theta: Tensor) -> bool:
    space = model.space
    room = (theta.mean(0) - space.lower).minimum(space.upper - theta.mean(0)) / theta.std(0)
    if scale := form.scale:
        # A scale's own bound of zero cuts off nothing, so its room is measured in its logarithm.
        logs = scale.factor(theta[:, scale.column]).log()
        ends = scale.factor(torch.stack([space.lower, space.upper])[:, scale.column]).log()
        room[scale.column] = (ends - logs.mean()).abs().min() / logs.std()
    return bool((room > FAR_BOUND).all())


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
