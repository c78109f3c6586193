"""After Ctrl-C in one calibration, no other is begun."""

from collections.abc import Iterable
from dataclasses import replace

from deepfid.checks.calibrated import INTERRUPTED
from deepfid.results.fit import Fit


def any_interrupted(fits: Iterable[object]) -> bool:
    """There may be errors among the `fits`."""
    return any(isinstance(fit, Fit) and INTERRUPTED in fit.warnings for fit in fits)


def halted(fit: Fit) -> Fit:
    """The fit, which says that it was interrupted, and calibrates nothing that is derived from it."""
    return replace(fit, calibrate=False).with_warnings([INTERRUPTED])
