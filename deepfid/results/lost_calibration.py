"""Quantities that a loaded fit cannot calibrate, as saving drops a user's simulator and derived functions.

With no likelihood to screen them by, one is in doubt if it is strongly curved, or if it is computed from a
quantity whose own fiducial interval was in doubt.
"""

from collections.abc import Collection, Mapping, Sequence

import numpy as np

from deepfid.base.doubts import Doubt
from deepfid.checks.calibrated import uncalibrated
from deepfid.formula.derived import Definition, evaluate_quantity
from deepfid.intervals.asymptotic.screen import lopsided

LOST = "The fit was saved, and has lost its simulator or a function that was derived."
Values = Mapping[str, np.ndarray]  # the draws of each quantity


def lost_calibration(
    lost: Mapping[str, Definition], values: Values, calibrated: Collection[str], warnings: Sequence[Doubt]
) -> list[Doubt]:
    """A warning for those of the `lost` quantities that probably needed calibration."""
    doubted = {*calibrated, *(name for name in values if _was_left_uncalibrated(name, warnings))}
    for name, quantity in lost.items():
        if _is_lopsided(name, quantity, values) or _depends_on(doubted - {name}, name, quantity, values):
            doubted.add(name)
    names = [name for name in lost if name in doubted]
    if not names:
        return []
    remedy = "Load it with model=, derive from the parameters themselves, or fit again."
    return [Doubt("uncalibrated", uncalibrated(names, LOST).message, remedy)]


def _was_left_uncalibrated(name: str, warnings: Sequence[Doubt]) -> bool:
    """Whether a warning lists it, as in "The fiducial interval of a, b may miss too often"."""
    subjects = (doubt.message.partition(" may miss")[0] for doubt in warnings if doubt.code == "uncalibrated")
    return any(f" {name}," in f"{subject.partition(' of')[2]}," for subject in subjects)


def _is_lopsided(name: str, quantity: Definition, values: Values) -> bool:
    medians = {key: np.nanmedian(draws, keepdims=True) for key, draws in values.items()}
    return bool(lopsided(values[name][None], evaluate_quantity(name, quantity, medians, lenient=True))[0])


def _depends_on(inputs: Collection[str], name: str, quantity: Definition, values: Values) -> bool:
    """Whether reordering the draws of `inputs` changes it. A function's signature may not name them."""
    reordered = {key: np.roll(draws, 1) if key in inputs else draws for key, draws in values.items()}
    changed = evaluate_quantity(name, quantity, reordered, lenient=True)
    return not np.array_equal(changed, values[name], equal_nan=True)
