"""Whether the model could have made the data.

At a fiducial draw, the noise that gives the data should look like a draw of the stated noise. Where that
noise cannot be had, the data should lie among simulations of the fit.
"""

import torch
from torch import Tensor

from deepfid.base.budget import Budget
from deepfid.base.doubts import Doubt
from deepfid.base.seeds import stream
from deepfid.checks.residual_tests import Findings, findings
from deepfid.generator.laws.continuous import Additive
from deepfid.generator.laws.counts import Binomial, Poisson
from deepfid.generator.laws.model import LawModel
from deepfid.generator.laws.standard import NORMAL
from deepfid.generator.model import Model
from deepfid.solve.likelihood.choice import weighable
from deepfid.solve.noise_solver import has_density, solve_noise
from deepfid.solve.regression import Regression, is_regression

REPLICATES = Budget(2_000_000, least=40, most=1000)  # the furthest of 1,000 is a test at about 0.1%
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


def noise_misfit(model: Model, observed: Tensor, theta: Tensor) -> Doubt | None:
    scores = residual_scores(model, observed, theta)
    if scores is None:
        return simulated_misfit(model, observed, theta)
    fitted = model.run(model.noise.median[None], theta[:1])[0]
    if isinstance(model, LawModel) and model.law.discrete:
        fitted = model.arguments(theta[:1].split(1, 1))[0].expand(1, model.size)[0]
    design, size = model.design, model.size
    along = design[:, 0] if design is not None and len(design) == size else torch.arange(size).double()
    # Exchangeable data are often filed in rising order, which means nothing.
    order, level = (
        None if _has_no_order(model) else along[None],
        None if model.traits.exchangeable else fitted[None],
    )
    return _doubt(model, findings(scores[None], order, level)[0])


def regression_misfits(regression: Regression, owners: Tensor, theta: Tensor) -> list[Doubt | None]:
    """The same for data sets of a regression, with their draws (D, N, p)."""
    doubts: list[Doubt | None] = [None] * len(owners)
    sizes = regression.stack.sizes[owners]
    for size in map(int, sizes.unique()):
        rows = (sizes == size).nonzero()[:, 0]
        models = [regression.models[owner] for owner in owners[rows].tolist()]
        scores, curves = regression.scores(theta[rows, : JUDGED.items(size)], owners[rows])
        designs = [model.design[:, 0] for model in models if model.design is not None]
        found = findings(scores[..., :size], torch.stack(designs) if designs else None, curves[:, 0, :size])
        for row, model, own in zip(rows.tolist(), models, found, strict=True):
            doubts[row] = _doubt(model, own)
    return doubts


def _doubt(model: Model, found: Findings) -> Doubt | None:
    if not (texts := [*found.size, *found.tails, *found.pattern, *found.growth]):
        return None
    hint = _hint(model, found.too_large, bool(found.growth), bool(found.tails and not found.pattern))
    hint += _SHARED * bool(found.pattern and _has_replicates(model))
    return Doubt("misfit", f"The model does not fit the data: {'; '.join(texts)}.", REMEDY + hint)


def residual_scores(model: Model, observed: Tensor, theta: Tensor) -> Tensor | None:
    """(N, m): the normal scores of the rows' own noise at some of the draws, if they can be had.

    For cells they are randomized quantile residuals, and any random effects are drawn too.
    """
    if is_regression(model):
        theta = theta[None, : JUDGED.items(model.rows)]
        return Regression([model], observed[None]).scores(theta, torch.tensor([0]))[0][0]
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
    return 2 * len(model.design[:, 0].unique()) <= model.rows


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


def _has_no_order(model: Model) -> bool:
    """With no predictor, a table of groups or of cells is in whatever order was convenient."""
    unordered = (
        isinstance(model, LawModel) and model.design is None and (not has_density(model) or model.varies)
    )
    return model.traits.exchangeable or unordered or (model.design is None and model.noise.size > model.size)
