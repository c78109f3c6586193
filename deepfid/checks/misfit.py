"""Whether the model could have made the data.

At a fiducial draw, the noise that gives the data should look like a draw of the stated noise. Each test is
run at several draws and judged at their median, at a level near 1 in 1,000, so that a warning means
something.
"""

import math
from collections.abc import Iterator

import torch
from torch import Tensor
from torch.special import gammainc, log_ndtr, ndtr

from deepfid.base.budget import Budget
from deepfid.base.doubts import Doubt
from deepfid.base.seeds import stream
from deepfid.generator.laws.continuous import Additive
from deepfid.generator.laws.counts import Binomial, Poisson
from deepfid.generator.laws.model import LawModel
from deepfid.generator.laws.standard import NORMAL
from deepfid.generator.model import Model
from deepfid.solve.likelihood.choice import weighable
from deepfid.solve.noise_solver import has_density, solve_noise
from deepfid.solve.ranks import midranks

LEVEL = 0.001  # of each test: several run on every fit, and a false alarm is a fault too
# The 0.1% point of the Anderson-Darling statistic with estimated mean and variance is 1.44 (Stephens, 1986).
ANDERSON_DARLING = 1.5
REPLICATES = Budget(2_000_000, least=40, most=1000)  # the furthest of 1,000 is a test at about LEVEL
REMEDY = (
    "The intervals assume the model, so do not rely on them. Check the curve, the noise, the units and the "
    "start."
)
_SHARED = " If the curve is right, and replicates share their conditions, group them with --random."
MARGIN = 1.2  # beyond the furthest of fewer replicates, to make up for their higher level
ANCHORS, FEWEST_FINITE = 9, 30  # simulations: enough for a steady median distance, and for any verdict
JUDGED = Budget(500_000, least=3, most=25)  # draws: enough for a median, and each costs a solve for the noise
NUDGED = Budget(200_000, least=2, most=100)  # draws: enough simulated values for rare censoring to show
NUDGE, STUCK = 0.1, 0.002  # a move in normal scores that outlasts rounding; a share too small to matter
FEWEST_FOR_SHAPE, FEWEST_FOR_PATTERN = 10, 8  # observations; with fewer, the null distributions do not hold
MATTERS = 0.1  # a weaker correlation does little harm, however significant many observations make it
SERIAL_SCORE, TREND_SCORE = 3.1, 3.0  # normal scores that chance exceeds 1 to 3 times in 1,000


def noise_misfit(model: Model, observed: Tensor, theta: Tensor) -> Doubt | None:
    scores = residual_scores(model, observed, theta)
    if scores is None:
        return simulated_misfit(model, observed, theta)
    fitted = model.run(model.noise.median[None], theta[:1])[0]
    if isinstance(model, LawModel) and model.law.discrete:
        fitted = model.arguments(theta[:1].split(1, 1))[0].expand(1, model.size)[0]
    sizes, pattern, growth = [*_size(scores)], [*_pattern(model, scores)], [*_growth(model, scores, fitted)]
    tails = [*_outlier(scores), *_shape(scores)]
    findings = [*sizes, *tails, *pattern, *growth]
    if not findings:
        return None
    hint = _hint(model, bool(sizes and scores.square().mean() > 1), bool(growth), bool(tails and not pattern))
    hint += _SHARED * bool(pattern and _has_replicates(model))
    return Doubt("misfit", f"The model does not fit the data: {'; '.join(findings)}.", REMEDY + hint)


def residual_scores(model: Model, observed: Tensor, theta: Tensor) -> Tensor | None:
    """(N, m): the normal scores of the rows' own noise at some of the draws, if they can be had.

    For cells they are randomized quantile residuals, and any random effects are drawn too.
    """
    if not has_density(model):
        likelihood, theta = weighable(model), theta[: JUDGED.items(model.size)]
        if likelihood is None or isinstance(likelihood, str):
            return None
        scores = likelihood.residuals(observed.expand(len(theta), *observed.shape), theta, stream(0, "cells"))
        return scores[scores.isfinite().all(1)] if scores.isfinite().all(1).any() else None
    theta = theta[: JUDGED.items(model.size ** (1 if model.traits.diagonal else 2))]
    z = solve_noise(model, observed.expand(len(theta), -1), theta)
    usable = z.isfinite().all(1) & model.noise.log_prob(z).isfinite().all(1)
    # A rejection method's draws need not reproduce the data exactly.
    return model.noise.to_normal(z[usable]) if usable.double().mean() >= 0.5 else None


def _has_replicates(model: Model) -> bool:
    if not isinstance(model, LawModel) or model.design is None or model.latent_size:
        return False
    return 2 * len(model.design[:, 0].unique()) <= model.size


def _hint(model: Model, too_large: bool, grows: bool, tails: bool) -> str:
    """The option of a formula or a family that allows for what was found."""
    if not isinstance(model, LawModel):
        return ""
    if isinstance(model.law, Poisson) and too_large:
        return " The counts are overdispersed, which negbin allows for."
    if isinstance(model.law, Binomial) and too_large:
        return (
            " The counts are overdispersed: allow for it by a random effect for each row or batch (--random)."
        )
    if not (isinstance(model.law, Additive) and model.varies) or model.recording is not None:
        return ""
    scale = ' The formula --scale "s*abs(fitted)^p" lets the scatter change with the curve.'
    return scale * grows + " --noise student allows for heavy tails." * (
        tails and model.law.standard is NORMAL
    )


def simulated_misfit(model: Model, observed: Tensor, theta: Tensor) -> Doubt | None:
    """The data should lie no further from simulations of the fit than those lie from each other."""
    if model.recording is not None:
        return None
    rng = stream(0, "misfit")
    count = REPLICATES.items(model.noise.size)
    picked = theta[torch.from_numpy(rng.integers(len(theta), size=count))]
    simulated = model.arrange(model.run(model.noise.sample(rng, count), picked))
    simulated = simulated[simulated.isfinite().all(1)]
    if len(simulated) < FEWEST_FINITE:
        return None
    anchors, others = simulated[:ANCHORS], torch.cat([model.arrange(observed)[None], simulated[ANCHORS:]])
    gaps = torch.stack([model.gap(others, anchor[None]) for anchor in anchors]).median(0).values
    if not gaps[0] > gaps[1:].max() * (1 if count == REPLICATES.most else MARGIN):
        return None
    message = (
        f"The model does not fit the data: they lie {gaps[0]:.3g} from simulations of the fit, further than "
        f"any of {len(gaps) - 1} such simulations, which typically lie {gaps[1:].median():.3g} apart."
    )
    return Doubt("misfit", message, REMEDY)


def atoms(model: Model, theta: Tensor) -> Doubt | None:
    """The probe judges smoothness near the start, and can miss censoring that sets in only near the data."""
    if model.traits.gradients is None or not model.noise.continuous:
        return None
    theta = theta[: NUDGED.items(model.noise.size)]
    scores = torch.from_numpy(stream(0, "atoms").standard_normal((len(theta), model.noise.size)))
    # Of unlike sizes, or two noise values that add up could undo each other.
    shifts = (0, NUDGE * (scores.roll(1, 0).sign() + scores.roll(1, 0)))
    x, nearby = (model.run(model.noise.from_normal(scores + shift), theta) for shift in shifts)
    stuck = ((x == nearby) & x.isfinite())[:, (x != x[0]).any(0)]
    if not stuck.sum() > 1 + STUCK * stuck.numel():
        return None
    return Doubt(
        "not-smooth",
        f"Near the estimate, {stuck.double().mean():.1%} of simulated values do not move with the noise, "
        "as with censoring or rounding. The method took the simulator to be smooth, so the intervals may be "
        "wrong.",
        "Start the parameters near this estimate, so that the probe sees it.",
    )


def _size(scores: Tensor) -> Iterator[str]:
    size = scores.shape[1]
    squares = scores.square().sum(1).median()
    below = float(gammainc(torch.tensor(size / 2, dtype=torch.float64), squares / 2))
    if min(below, 1 - below) < LEVEL:
        yield f"the noise would have to be {math.sqrt(squares / size):.3g} times its stated size"


def _outlier(scores: Tensor) -> Iterator[str]:
    size = scores.shape[1]
    largest, place = scores.abs().max(1)
    # Measured against the rest too, since an outlier inflates a fitted scale. Wallace's (1959) t to normal.
    freedom, total = size - 1, scores.square().sum(1)
    deviance = freedom * (total / (total - largest**2)).log()
    against_rest = deviance.sqrt() * (8 * freedom + 1) / (8 * freedom + 3)
    score = largest.maximum(against_rest.nan_to_num(0, 0) * (size > 3)).median()
    if 2 * size * float(ndtr(-score)) < 2 * LEVEL:
        yield f"observation {int(place.mode().values) + 1} is an outlier for this noise"


def _shape(scores: Tensor) -> Iterator[str]:
    size = scores.shape[1]
    if size < FEWEST_FOR_SHAPE:
        return
    ordered = ((scores - scores.mean(1, keepdim=True)) / scores.std(1, keepdim=True)).sort().values
    weights = (2 * torch.arange(size, dtype=torch.float64) + 1) / size
    statistic = -size - (weights * (log_ndtr(ordered) + log_ndtr(-ordered).flip(1))).sum(1)
    if statistic.median() > ANDERSON_DARLING:
        yield "the residuals do not have the shape of the stated noise"


def _pattern(model: Model, scores: Tensor) -> Iterator[str]:
    size, design = scores.shape[1], model.design
    # Exchangeable data are often filed in rising order, which means nothing.
    if size < FEWEST_FOR_PATTERN or _has_no_order(model):
        return
    along = design[:, 0] if design is not None and len(design) == size else torch.arange(size).double()
    # Replicates are often filed in rising order too.
    shuffled = torch.from_numpy(stream(0, "ties").permutation(size))
    ordered = scores[:, shuffled[along[shuffled].argsort(stable=True)]]
    neighbours, place = _correlation(ordered[:, 1:], ordered[:, :-1]), _ranks(along)
    if neighbours > MATTERS and (neighbours + 1 / size) * math.sqrt(size) > SERIAL_SCORE:
        yield f"neighbouring residuals go together (correlation {neighbours:.2f})"
    elif any(_is_real(_correlation(scores, bend), size) for bend in (place**2, place**3 - 0.6 * place)):
        yield "the residuals bend, as when the curve has the wrong shape"


def _has_no_order(model: Model) -> bool:
    """With no predictor, a table of groups or of cells is in whatever order was convenient."""
    unordered = (
        isinstance(model, LawModel) and model.design is None and (not has_density(model) or model.varies)
    )
    return model.traits.exchangeable or unordered or (model.design is None and model.noise.size > model.size)


def _growth(model: Model, scores: Tensor, fitted: Tensor) -> Iterator[str]:
    size, growth = scores.shape[1], _correlation(2 * ndtr(scores.abs()), _ranks(fitted))
    if size >= FEWEST_FOR_PATTERN and not model.traits.exchangeable and _is_real(growth, size):
        change = "grows" if growth > 0 else "shrinks"
        yield f"the scatter {change} as the fitted value rises, more than the noise allows"


def _ranks(values: Tensor) -> Tensor:
    """Ranks between -1 and 1, shared by ties."""
    return 2 * midranks(values) / len(values) - 1


def _correlation(first: Tensor, second: Tensor) -> float:
    """The median over the rows."""
    first, second = first - first.mean(-1, keepdim=True), second - second.mean(-1, keepdim=True)
    return float(torch.cosine_similarity(first, second, dim=-1).median())


def _is_real(correlation: float, size: int) -> bool:
    """Unlikely by chance, and large enough to matter."""
    chi_square = -(size - 2.5) * math.log1p(-min(correlation**2, 0.999999))
    return abs(correlation) > MATTERS and chi_square > TREND_SCORE**2
