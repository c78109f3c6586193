"""What calibration costs: simulated data sets a second against lmfit, and the screen on 12 regressions."""

from typing import Any

import lmfit
import numpy as np
import torch
from torch.distributions import Normal

import deepfid
from deepfid.intervals.quantities import Quantities
from deepfid.intervals.roots import simulate_roots
from deepfid.likelihood.choice import likelihood_of
from deepfid.likelihood.maximum import Constraint
from scripts.bench.measure import Rows, alone, require, timed
from scripts.reference_cases import DATA, frame_of, mismatch, references

CONC, TRUTH, SIGMA = np.geomspace(0.1, 10, 20), {"V": 10.0, "K": 2.0}, 0.5
DATASETS, LOOPED = 20_000, 500  # for deepfid, and the first of them for lmfit
SAME_ROOT = 0.02  # deepfid takes a root below 0.013 for a tie, and calls it zero
REGRESSIONS = ["Misra1a", "DanWood", "Chwirut2", "BoxBOD", "Rat42", "Eckerle4", "Kirby2", "Hahn1", "MGH10"]
REGRESSIONS += ["Gauss1", "Lanczos2", "Puromycin"]
REPEATS = 3  # the quickest counts, which leaves out late imports


def run() -> Rows:
    (ours, theirs), megabytes = alone(refits)
    first = {"case": "data sets a second", "deepfid": ours, "lmfit": theirs, "ratio": ours / theirs}
    rows = [first | {"peak MB": megabytes}]
    if (DATA / "references.json").exists():
        return rows + screened()
    print(f"calibration: the regressions are skipped, because {DATA} is absent")
    return rows


@torch.no_grad()
def refits() -> tuple[float, float]:
    """Each data set is simulated, fitted with K held, and fitted freely."""
    conc, theta = torch.tensor(CONC), torch.tensor([list(TRUTH.values())], dtype=torch.float64)
    model = deepfid.Model(
        lambda z, V, K: V * conc / (K + conc) + SIGMA * z,
        Normal(0.0, 1.0).expand([len(CONC)]),
        {name: deepfid.Parameter(value, lower=0) for name, value in TRUTH.items()},
    )
    likelihood = likelihood_of(model, theta)
    assert not isinstance(likelihood, str)
    where = likelihood, Constraint(Quantities(model, {}), torch.tensor([1]), theta[:, 1]), theta, theta / 10
    (roots, failed, *_), seconds = timed(simulate_roots, *where, DATASETS, np.random.default_rng(1))
    sets = likelihood.simulate(theta, DATASETS, np.random.default_rng(1))[0, :LOOPED].numpy()
    looped, peer = timed(lambda: [lmfit_root(y) for y in sets])
    gap = np.abs(roots[0, :LOOPED].numpy() - looped).max()
    require(
        gap < SAME_ROOT and not failed.any(), f"{int(failed.sum())} refits failed; roots are off by {gap}"
    )
    return DATASETS / seconds, LOOPED / peer


def lmfit_root(y: np.ndarray) -> float:
    def residuals(values: lmfit.Parameters) -> np.ndarray:
        return (values["V"].value * CONC / (values["K"].value + CONC) - y) / SIGMA

    start = lmfit.create_params(**TRUTH)
    top = lmfit.minimize(residuals, start)
    start["K"].vary = False
    held = lmfit.minimize(residuals, start)
    return np.sign(top.params["K"].value - TRUTH["K"]) * np.sqrt(max(held.chisqr - top.chisqr, 0))


def screened() -> Rows:
    rows: Rows = []
    for name in REGRESSIONS:
        case, row = references()["regression"][name], dict[str, Any](case=name)
        given = case["formula"], frame_of(case), case["start"]
        for label, calibrate in [("False", False), ("auto", "auto")] * REPEATS:
            fit, seconds = timed(deepfid.fit_curve, *given, calibrate=calibrate)
            require(mismatch(fit.samples, case["quantiles"]) <= 1, f"deepfid misses the reference for {name}")
            row[label] = min(seconds, row.get(label, seconds))
        rows.append(row | {"quantities": len(fit.names), "calibrated": len(fit.calibrated)})
    quiet = [row for row in rows if not row["calibrated"]]
    totals = [
        {"case": label} | {key: sum(row[key] for row in some) for key in list(rows[0])[1:]}
        for label, some in (("all", rows), (f"the {len(quiet)} not calibrated", quiet))
        if some
    ]
    return [row | {"ratio": row["auto"] / row["False"]} for row in rows + totals]
