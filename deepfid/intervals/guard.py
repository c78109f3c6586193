"""A calibrated interval that is at odds with the fiducial draws is checked before it is shown.

The two may rightly differ, as for a sum of squares. But a fit with the quantity held at its true value
explains the data at least as well as the truth does, and the truth about as well as a draw. So an interval is
false if its best fit explains them worse than all draws do, or if it was measured from a false maximum.
"""

import torch

from deepfid.base.errors import SamplingError
from deepfid.base.quantiles import tails
from deepfid.intervals.confidence import Calibrated
from deepfid.intervals.profile import Profile
from deepfid.likelihood.witnesses import Witnesses

LEVEL = 0.9  # at which the two intervals are compared
REFUTED = (
    "Calibration gave an interval at odds with the fiducial draws, and it failed a check against an accurate "
    "likelihood, so it is not shown."
)
KEEP_FIDUCIAL = "Leave calibrate at auto for the fiducial intervals, and check their coverage by simulation."


def confirm(curve: Calibrated, profile: Profile) -> None:
    """Raise a `SamplingError` if the curve, made from this profile, is false."""
    observed, mle = profile.observed, profile.mle
    witnesses = Witnesses.of(observed.likelihood, observed.data, observed.draws, observed.standard_error)
    if witnesses.refute(mle.theta, mle.log)[0] or _fits_too_badly(curve, profile, witnesses):
        raise SamplingError(REFUTED, KEEP_FIDUCIAL)


def _fits_too_badly(curve: Calibrated, profile: Profile, witnesses: Witnesses) -> bool:
    drawn = profile.observed.quantities.table(profile.observed.draws[0])[:, profile.which]
    lower, upper = curve.interval(LEVEL)
    least, most = drawn[drawn.isfinite()].quantile(drawn.new_tensor(tails(LEVEL))).tolist()
    if lower <= most and least <= upper:
        return False
    # The profile's points inside the interval, and the next on each side, as it may hold none.
    first, last = torch.searchsorted(profile.values, drawn.new_tensor([lower, upper])).tolist()
    inside = profile.fits.only(slice(max(first - 1, 0), last + 1))
    return witnesses.all_fit_better(0, inside.theta[inside.log.argmax()])
