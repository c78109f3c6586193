"""Calibrate the quantities of one fit: screen them, simulate for those in doubt, and say what was left."""

from collections.abc import Sequence

import numpy as np
import torch

from deepfid.base.doubts import Doubt
from deepfid.base.errors import SamplingError
from deepfid.base.progress import progress_bar
from deepfid.checks.calibrated import refit_doubts, uncalibrated
from deepfid.fae.estimator.estimator import Estimator
from deepfid.intervals.bootstrap import calibrate, expected_refits, simulations_for
from deepfid.intervals.choice import FLAT, cannot_calibrate, choose
from deepfid.intervals.confidence import Calibrated
from deepfid.intervals.learned import Statistic
from deepfid.intervals.quantities import Quantities
from deepfid.methods.learned import estimator_doubts

LONG = 2e7  # refits times the likelihood's cost: some ten seconds, after which progress is shown unasked


def calibrate_fit(
    quantities: Quantities,
    names: Sequence[str],
    observed: np.ndarray,
    theta: np.ndarray,
    effective: float,
    *,
    forced: bool,
    seed: int,
    progress: bool,
) -> tuple[dict[str, Calibrated], list[Doubt]]:
    """The curves of those of `names` that were calibrated, and the doubts that hold at every level."""
    wanted = [quantities.names.index(name) for name in names]
    data, draws, worth = (torch.tensor(np.asarray(part))[None] for part in (observed, theta, effective))
    choice = choose(quantities, wanted, data, draws, worth, forced)
    left = {
        name: why
        for name, doubted, why in zip(names, choice.doubted[0], choice.obstacles[0], strict=True)
        if doubted
    }
    if forced and (blocked := [name for name in left if left[name]]):
        raise cannot_calibrate(blocked[0], left[blocked[0]])
    curves, chosen = {}, [name for name in left if not left[name]]
    if chosen and choice.observed is not None:
        simulations = simulations_for(len(theta))
        each = expected_refits(simulations)
        long = each * len(chosen) * choice.observed.likelihood.cost > LONG
        with progress_bar(each * len(chosen), "calibration", progress or long) as bar:
            for done, name in enumerate(chosen, start=1):

                def advance(refits: int, end: int = done * each) -> None:
                    bar.update(min(refits, end - bar.n))

                try:
                    curves[name] = calibrate(
                        choice.observed, quantities.names.index(name), simulations, seed, advance
                    )
                except SamplingError as error:
                    if forced:
                        raise
                    left[name] = error.cause
                advance(each)
    doubts = [
        doubt for name, curve in curves.items() for doubt in refit_doubts(name, curve.failed, curve.refits)
    ]
    for obstacle in dict.fromkeys(filter(None, left.values())):
        doubts.append(uncalibrated([name for name in left if left[name] == obstacle], obstacle))
    return curves, doubts


def calibrate_learned(
    quantities: Quantities, names: Sequence[str], observed: np.ndarray, estimator: Estimator
) -> list[tuple[dict[str, Calibrated], list[Doubt]]]:
    """The same by a learned estimator, for each of the data sets (D, m). It needs no more simulations."""
    estimates, novelty = estimator.estimate(quantities.model, torch.tensor(observed))
    columns = [
        Statistic(estimator, quantities, quantities.names.index(name)).curves(estimates) for name in names
    ]
    results = []
    for novel, nearby, *row in zip(
        novelty.tolist(), estimator.nearby(estimates).tolist(), *columns, strict=True
    ):
        curves = {name: curve for name, curve in zip(names, row, strict=True) if curve is not None}
        left = [name for name in names if name not in curves]
        results.append(
            (
                curves,
                estimator_doubts(estimator, novel, nearby) + ([uncalibrated(left, FLAT)] if left else []),
            )
        )
    return results
