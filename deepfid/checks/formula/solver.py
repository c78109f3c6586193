"""Whether the errors of a solver, or of differences, move the answer."""

from torch import Tensor

from deepfid.base.doubts import Doubt
from deepfid.formula.curve import Curve
from deepfid.formula.syntax.tree import externals
from deepfid.likelihood.choice import fiducial_likelihood
from deepfid.likelihood.maximum import inverse_root

LARGEST_SHIFT = 0.05  # in standard errors: about the Monte Carlo error of an interval's end
LARGEST_STRETCH = 0.05  # relative, of a standard error


def solver_doubts(curve: Curve, draws: Tensor) -> list[Doubt]:
    """Compare a Newton step from the middle of the draws (S, p) with that of a finer solver."""
    if not (calls := externals(curve.formula.curve)):
        return []
    low, middle, high = draws.quantile(draws.new_tensor([0.16, 0.5, 0.84]), 0, keepdim=True)
    # The median of each parameter may lie outside a curved valley, so the nearest draw stands for it.
    theta = draws[((draws - middle) / (high - low)).abs().amax(1).argmin()][None]
    likelihoods = map(fiducial_likelihood, (curve.model, curve.finer().model))
    usual, finer = (
        each.expand(curve.observed[None], theta, (high - low) / 2) for each in likelihoods if each
    )
    root = inverse_root(usual.information, (high - low) / 2)[0]
    if not (root.isfinite().all() and usual.log.isfinite()):
        return []
    shift = float(((finer.score - usual.score) @ root).norm())
    change = root.T @ (finer.information - usual.information)[0] @ root
    stretch = float(change.abs().max()) / 2
    if shift <= LARGEST_SHIFT and stretch <= LARGEST_STRETCH:
        return []
    moved = f"moves by {shift:.2g} standard errors, and those change by {stretch:.0%}"
    if (tolerance := getattr(calls[0].external, "tolerance", None)) is None:
        message = f"With shorter steps for the derivatives of {calls[0].function}, the estimate {moved}."
        return [
            Doubt("solver", message, "Tighten the tolerances of the solver in your function, to 1e-8 or so.")
        ]
    message = f"With the equations solved 100 times as finely, the estimate {moved}."
    return [Doubt("solver", message, f"Give tolerance={max(tolerance / 1000, 1e-12):g}.")]
