"""The public reference answers and NIST's certified values."""

import numpy as np
import pandas as pd
import pytest
import torch
from support import codes, mismatch

import deepfid
from deepfid import Parameter
from deepfid.likelihood.locating.relabel import copies
from deepfid.models import builtin
from scripts.reference_cases import DATA, frame_of, read_nist, references

pytestmark = [pytest.mark.reference, pytest.mark.usefixtures("shared_data")]
CASES = references()["regression"] if DATA.is_dir() else {}
SETTLED = [name for name, case in CASES.items() if case["quantiles"]]
NIST = sorted(path.stem for path in DATA.glob("nist/*.dat"))


def fit_case(name, start="start", **options):
    return deepfid.fit_curve(CASES[name]["formula"], frame_of(CASES[name]), CASES[name][start], **options)


@pytest.mark.parametrize("name", SETTLED)
def test_a_regression_matches(name, references):
    fit, quantiles = fit_case(name), CASES[name]["quantiles"]
    assert mismatch(fit.samples, quantiles, references["probabilities"]) <= 1
    assert not codes(fit.warnings) & {"few-draws", "uneven-weights"}
    widened = fit.samples.median() + 1.25 * (fit.samples - fit.samples.median())
    assert mismatch(widened, quantiles, references["probabilities"]) > 1


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in SETTLED if "far_start" in CASES[name]])
def test_from_a_far_start_it_matches_or_warns(name, references):
    fit = fit_case(name, "far_start")
    # The same curve with its terms in another order is as right, and is no cause for a warning.
    theta = torch.from_numpy(fit.theta)
    others, frame = copies(theta), fit.curve.frame
    same = torch.isclose(
        fit.curve.mean(others[0], frame), fit.curve.mean(theta[:1], frame), rtol=1e-9, atol=0
    )
    tables = [
        dict(zip(fit.names, own.T.numpy(), strict=True)) for own in (theta, *others[:, same.all(1)].unbind(1))
    ]
    misses = [mismatch(table, CASES[name]["quantiles"], references["probabilities"]) for table in tables]
    assert min(misses) <= 1 or fit.warnings


@pytest.mark.slow
@pytest.mark.parametrize("name", NIST)
def test_least_squares_is_nists_certified_point(name):
    problem = read_nist(DATA / "nist" / f"{name}.dat")
    fit = deepfid.fit_curve(problem.formula, problem.frame, problem.start, draws=500)
    assert fit.least_squares == pytest.approx(problem.certified, rel=5e-6, abs=0)
    for parameter, value in problem.certified.items():
        assert fit.samples[parameter].min() < value < fit.samples[parameter].max()


@pytest.mark.parametrize("options", [{"method": "exact"}, {"method": "afc", "eps": 0.01}])
def test_the_papers_bod_data(references, options):
    fit = deepfid.infer(builtin.bod(), builtin.BOD_OBSERVED, **options)
    assert (
        mismatch(fit.samples, references["other"]["paper_bod"]["quantiles"], references["probabilities"]) <= 1
    )


@pytest.mark.parametrize(("name", "family"), [("newcomb", "laplace"), ("portpirie", "gev")])
def test_a_sample_matches(references, name, family):
    case = references["other"][name]
    samples = deepfid.fit_family(family, pd.read_csv(DATA / case["file"])[case["column"]]).samples
    quantiles = dict(zip(samples, case["quantiles"].values(), strict=True))
    assert mismatch(samples, quantiles, references["probabilities"]) <= 1


@pytest.mark.slow
def test_weak_data_show_their_heavy_tail():
    frame = pd.read_csv(DATA / "real" / "BOD.csv")
    time, demand = frame.Time.to_numpy(), frame.demand.to_numpy()
    start = {"A": Parameter(20, lower=0), "k": Parameter(0.5, lower=0)}
    fit = deepfid.fit_curve("demand ~ A*(1-exp(-k*Time))", frame, start, draws=10_000)
    assert "heavy-tail" in codes(fit.warnings)
    # Quadrature over log k and log of the last day's level, with sigma integrated out in closed form.
    k, level = (
        axis[..., None] for axis in np.meshgrid(np.geomspace(1e-5, 25, 600), np.geomspace(2, 200, 600))
    )
    top = level / -np.expm1(-7 * k)
    shape = -np.expm1(-k * time)
    residuals = demand - top * shape
    columns = np.stack([shape, top * time * np.exp(-k * time), residuals], -1)
    volume = np.abs(np.prod(np.diagonal(np.linalg.qr(columns, mode="r"), axis1=-2, axis2=-1), -1))
    mass = volume * (residuals**2).sum(-1) ** -3.0 * (top * k)[..., 0]
    for cut in (30, 80):
        share = mass[top[..., 0] > cut].sum() / mass.sum()
        assert abs((cut < fit.samples.A).mean() - share) < 4 * np.sqrt(share / fit.effective_draws)
