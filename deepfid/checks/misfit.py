"""Whether the model could have made the data.

At a fiducial draw, the noise that gives the data should look like a draw of the stated noise. Where that
noise cannot be had, the data should lie among simulations of the fit.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from deepfid.base.budget import Budget
from deepfid.base.doubts import Doubt
from deepfid.base.seeds import stream
from deepfid.checks.discrete.slopes import unequal_slopes
from deepfid.checks.discrete.zeros import extra_zeros
from deepfid.checks.influence import outlier_doubt, without_row
from deepfid.checks.layout import possible_series, residual_design
from deepfid.checks.residual_tests import Findings, findings
from deepfid.checks.scores import Residuals
from deepfid.checks.survivors import failure_counts
from deepfid.checks.thresholds import VERDICT, Thresholds
from deepfid.formula.curve import CurveModel
from deepfid.frames.columns import backquoted
from deepfid.models.family_model import FamilyModel
from deepfid.models.model import Model

REPLICATES = Budget(2_000_000, least=40, most=1000)  # the furthest of 1,000 is a test at about 0.1%
REMEDY = (
    "The intervals assume the model, so do not rely on them. Check the curve, the noise, the units and the "
    "start."
)
_SHARED = " If the curve is right, and replicates share their conditions, group them with --random."
MARGIN = 1.2  # beyond the furthest of fewer replicates, to make up for their higher level
ANCHORS, FEWEST_FINITE = 9, 30  # simulations: enough for a steady median distance, and for any verdict
NUDGED = Budget(200_000, least=2, most=100)  # draws: enough simulated values for rare censoring to show
NUDGE, STUCK = 0.1, 0.002  # a move in normal scores that outlasts rounding; a share too small to matter


def noise_misfits(fits: Sequence[Residuals], thresholds: Thresholds) -> list[Doubt | None]:
    """For data sets of one model or formula. Those of one size are tested together."""
    by_shape: dict[torch.Size, list[int]] = {}
    for place, fit in enumerate(fits):
        if fit.scores is not None:
            by_shape.setdefault(fit.scores.shape, []).append(place)
    faults: dict[int, Findings] = {}
    for places in by_shape.values():
        faults |= zip(places, _findings([fits[place] for place in places], thresholds), strict=True)
    return [
        _doubt(fit, faults[place], thresholds)
        if place in faults
        else simulated_misfit(fit.model, fit.observed, fit.theta)
        for place, fit in enumerate(fits)
    ]


def _findings(fits: Sequence[Residuals], thresholds: Thresholds) -> list[Findings]:
    scores = torch.stack([fit.scores for fit in fits if fit.scores is not None])
    each = findings(scores, residual_design(fits), thresholds)
    for fit, faults in zip(fits, each, strict=True):
        if fit.observed.ndim == 2:
            faults.shape += failure_counts(fit, thresholds)
        if found := extra_zeros(fit, thresholds) or unequal_slopes(fit, thresholds):
            faults.shape.append(found[0])
            faults.remedy = found[1]
    return each


def _doubt(fit: Residuals, faults: Findings, thresholds: Thresholds) -> Doubt | None:
    if not (texts := faults.texts()):
        return None
    # A screen's doubt is never shown, so it is not worth a refit.
    if thresholds is VERDICT and (outlier := _only_an_outlier(fit, faults.outlier)):
        return outlier
    hint = _hint(fit.model, faults) + _SHARED * bool(faults.pattern and _has_replicates(fit.model))
    return Doubt("misfit", f"The model does not fit the data: {'; '.join(texts)}.", REMEDY + hint)


def _only_an_outlier(fit: Residuals, row: int | None) -> Doubt | None:
    """If the model fits once that row is left out, a doubt that says how much the row matters."""
    if row is None or (rest := without_row(fit, row)) is None or rest.scores is None:
        return None
    if rest.model is fit.model:  # A simulator keeps its size.
        kept = torch.arange(fit.model.size) != row
        (faults,) = findings(rest.scores[None, :, kept], residual_design([fit]).only(kept), VERDICT)
    else:
        (faults,) = _findings([rest], VERDICT)
    if faults.size or faults.shape or faults.pattern or faults.scatter:
        return None
    second = None if faults.outlier is None else faults.outlier + (faults.outlier >= row)
    return outlier_doubt(
        fit.model, fit.theta, rest.theta, row, second, _hint(fit.model, Findings(outlier=row))
    )


def _has_replicates(model: Model) -> bool:
    if not isinstance(model, FamilyModel) or model.design is None or model.latent_size:
        return False
    return 2 * len(model.design[:, 0].unique()) <= model.rows


def _hint(model: Model, faults: Findings) -> str:
    """The option of a formula or a family that allows for what was found."""
    if not isinstance(model, FamilyModel):
        return ""
    if faults.remedy:
        return f" {faults.remedy}"
    if faults.too_large and model.family.overdispersion_remedy:
        return f" {model.family.overdispersion_remedy}"
    if not (model.family.is_additive and isinstance(model, CurveModel)):
        return ""
    serial = _series_hint(model) if faults.is_serial else ""
    if faults.scatter or serial:
        return serial + (_scale_hint(model, faults.scatter_column) if faults.scatter else "")
    tails = (faults.shape or faults.outlier is not None) and not faults.pattern
    student = tails and model.family.is_gaussian and model.censoring is None
    return " --noise student allows for heavy tails." if student else ""


def _series_hint(model: CurveModel) -> str:
    if not (keys := possible_series(model)):
        return ""
    series = "|".join(map(backquoted, keys))
    hint = f' If the curve is right and {keys[0]} is a time, --correlation "ar1({series})" allows for it.'
    return hint + " So may a random slope." * bool(model.latent_size)


def _scale_hint(model: CurveModel, column: str | None) -> str:
    s = "s"
    while any(name in (*model.data.frame, *model.data.roles.parameters) for name in (s, f"{s}0", f"{s}1")):
        s += "s"
    if column is None or column not in model.data.frame:
        return f' The formula --scale "{s}*abs(fitted)^p" lets the scatter change with the curve.'
    if column not in model.data.predictors:
        return f' The formula --scale "{s}[{backquoted(column)}]" gives each label its own scatter.'
    formula = f"exp({s}0 + {s}1*{backquoted(column)})"
    return f' A formula such as --scale "{formula}" lets the scatter change; add terms if it rises and falls.'


def simulated_misfit(model: Model, observed: Tensor, theta: Tensor) -> Doubt | None:
    """The data should lie no further from simulations of the fit than those lie from each other."""
    if model.censoring is not None:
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
    if isinstance(model, FamilyModel) or model.structure.gradients is None or not model.noise.continuous:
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
