"""The reference answers for calibrated intervals and for mixed models."""

import json

import pandas as pd
import pytest
import torch
from torch.distributions import Normal, Uniform

import deepfid
from deepfid import Model, Parameter
from scripts.reference_cases import DATA
from tests.support import mismatch

pytestmark = [pytest.mark.reference, pytest.mark.slow, pytest.mark.usefixtures("shared_data")]
CALIBRATED = [
    "finney71 ed50",
    "remission b",
    "genfan shape",
    "genfan b10",
    "aircondit mean",
    "tobin sigma",
    "schools mu",
]


def case_of(name):
    case = json.loads((DATA / "calibrated.json").read_text())["cases"][name]
    return case, pd.read_csv(DATA / case["file"])


def matches(fit, case):
    (low, high), ends = fit.confidence_set(case["quantity"])[0], case["ends"]
    return ends[0] <= low <= ends[2] and ends[3] <= high <= ends[5]


@pytest.mark.parametrize("name", CALIBRATED)
def test_by_formula_or_family(name):
    case, table = case_of(name)
    if "durable" in table:
        table["durable"] = [value or "<0" for value in table["durable"]]
    if "formula" in case:
        options = {key: case[key] for key in ("noise", "trials", "scale", "random") if key in case}
        fit = deepfid.fit_curve(case["formula"], table, **options)
    else:
        fit = deepfid.fit_family(case["family"], table[case["column"]], event=table.get(case.get("event")))
    assert matches(fit.derive(**case.get("derive", {})), case) and not fit.warnings


def test_remission_from_a_bare_simulator():
    case, table = case_of("remission b")
    x = torch.tensor(table["LI"])
    model = Model(
        lambda z, a, b: 1.0 * (z < torch.sigmoid(a + b * x)), Uniform(0.0, 1.0).expand([27]), {"a": 0, "b": 1}
    )
    assert matches(deepfid.infer(model, table["r"]), case)


def test_fans_from_a_simulator_that_censors():
    case, table = case_of("genfan shape")
    limit = torch.tensor(
        table["hours"].where(table["status"] == 0, table["hours"].max()), dtype=torch.float64
    )
    parameters = {"shape": Parameter(1.5, lower=0), "scale": Parameter(10_000, lower=0)}
    noise = torch.distributions.Exponential(1.0).expand([70])
    model = Model(lambda z, shape, scale: torch.minimum(scale * z ** (1 / shape), limit), noise, parameters)
    assert deepfid.infer(model, table["hours"], calibrate=False, draws=500).maximum_likelihood[
        "shape"
    ] == pytest.approx(case["estimate"], abs=0.01)


def test_schools_from_a_simulator():
    case, table = case_of("schools mu")
    errors = torch.tensor(table["se"], dtype=torch.float64)
    parameters = {"mu": 5.0, "tau": Parameter(5.0, lower=0)}
    model = Model(
        lambda z, mu, tau: mu + tau * z[..., :8] + errors * z[..., 8:],
        Normal(0.0, 1.0).expand([16]),
        parameters,
    )
    assert matches(deepfid.infer(model, table["effect"]), case)


@pytest.mark.parametrize("name", ["sleepstudy", "Penicillin", "Pastes"])
def test_mixed_models(name):
    case = json.loads((DATA / "mixed.json").read_text())[name]
    fit = deepfid.fit_curve(case["formula"], pd.read_csv(DATA / case["file"]), random=case["random"])
    assert mismatch(fit.samples, case["quantiles"]) < 1
