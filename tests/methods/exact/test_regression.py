"""The sampler of regressions, which draws the linear parameters given the others, against quadrature."""

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from support import grid_quantiles, mismatch

import deepfid
from deepfid.base import limits, workers
from deepfid.likelihood.locating.peak import find_peak
from deepfid.likelihood.stated.normal import NormalRows
from deepfid.methods.exact import from_noise
from deepfid.methods.exact.importance.rto_map import NoiseLinearizer

X = np.array([0.3, 0.6, 1.0, 1.5, 2.2, 3.0, 4.0])
Y = np.array([4.6, 3.3, 3.2, 1.7, 1.5, 0.4, 0.5])
W = np.array([0.2, 0.25, 0.3, 0.4, 0.5, 0.7, 0.9])
FORMULA, START = "y ~ a*exp(-k*x)", {"a": 5, "k": 0.6}


@pytest.fixture(autouse=True)
def no_other_sampler(monkeypatch):
    monkeypatch.setattr(from_noise, "sample", lambda *_: pytest.fail("the general sampler was called"))


def decay_quantiles(scales=None, least=-np.inf, jacobian=True):
    """With no `scales`, sigma is unknown and integrated out."""

    def log_density(a, k):
        shape = np.exp(-k[..., None] * X)
        misses = Y - a[..., None] * shape
        columns = np.stack([shape, a[..., None] * X * shape, misses][: 2 + (scales is None)], 2)
        volume = np.linalg.slogdet(columns @ columns.swapaxes(2, 3))[1] / 2 * jacobian
        if scales is None:
            return volume - len(X) / 2 * np.log((misses**2).sum(2))
        return volume - ((misses / scales) ** 2).sum(2) / 2

    edges = np.linspace(max(least, 1), 13, 800)
    grid = {"a": (edges[1:] + edges[:-1]) / 2, "k": np.linspace(0.01, 2.5, 400)}
    return grid_quantiles(log_density, grid)


@pytest.mark.parametrize(
    ("options", "truth", "wrong"),
    [
        ({}, {}, {"scales": 0.35}),
        ({"scale": 0.9}, {"scales": 0.9}, {"scales": 0.9, "jacobian": False}),
        ({"scale": "w"}, {"scales": W}, {"scales": W.mean()}),
        ({"bounds": {"a": (5.2, None)}}, {"least": 5.2}, {}),
    ],
)
def test_a_decay_matches_quadrature(options, truth, wrong):
    start = {"a": 5.5, "k": 0.6}
    fit = deepfid.fit_curve(FORMULA, {"x": X, "y": Y, "w": W}, start, 16_000, calibrate=False, **options)
    assert mismatch(fit.samples, decay_quantiles(**truth)) <= 1
    assert mismatch(fit.samples, decay_quantiles(**wrong)) > 1


def test_a_logistic_keeps_to_one_of_its_mirror_images():
    """With the plateaus exchanged, a slope of the other sign draws the same curve."""
    x = np.repeat([0, 0.94, 1.88, 3.75, 7.5, 15, 30], 3)
    y = 0.5 + 7.3 / (1 + (x / 3) ** 3) + np.random.default_rng(0).normal(0, 0.5, len(x))
    start = {"b": 3, "c": 0.5, "d": 8, "e": 3}
    fit = deepfid.fit_curve("y ~ c + (d - c)/(1 + (x/e)^b)", {"x": x, "y": y}, start, calibrate=False)
    assert (fit.samples["b"] > 0).all()


def test_the_centre_of_symmetric_data_has_no_mirror_image():
    x = np.linspace(-3, 3, 13)
    y = 5 * np.exp(-(x**2) / 2) + 0.2 * np.cos(7 * x)
    fit = deepfid.fit_curve("y ~ a*exp(-(x - m)^2/2)", {"x": x, "y": y}, {"m": 0.1}, calibrate=False)
    assert abs((fit.samples["m"] > 0).mean() - 0.5) < 4 * 0.5 / np.sqrt(fit.effective_draws)


def curves(sizes, seed=0):
    rng, tables = np.random.default_rng(seed), []
    for number, size in enumerate(sizes):
        x = np.linspace(0.2, 4, size)
        y = rng.uniform(4, 6) * np.exp(-rng.uniform(0.4, 0.8) * x) + rng.normal(0, 0.1, size)
        tables.append(pd.DataFrame({"g": f"g{number}", "x": x, "y": y}))
    return pd.concat(tables, ignore_index=True)


def test_a_padded_group_among_others_matches_quadrature():
    frame = pd.concat([curves([4, 5, 6, 30]), pd.DataFrame({"g": "own", "x": X, "y": Y})[::-1]])
    shorter = pd.DataFrame({"g": "short", "x": X[:5], "y": Y[:5]})
    fits = deepfid.fit_curve(FORMULA, pd.concat([frame, shorter]), START, by="g", calibrate=False)
    assert mismatch(fits["own"].samples, decay_quantiles()) <= 1
    alone = deepfid.fit_curve(FORMULA, shorter, START, 40_000, calibrate=False).samples
    quantiles = alone.quantile([0.05, 0.5, 0.95]).to_dict("list")
    assert mismatch(fits["short"].samples, quantiles, [0.05, 0.5, 0.95]) <= 1
    assert mismatch(fits["own"].samples, quantiles, [0.05, 0.5, 0.95]) > 1


@settings(max_examples=8, derandomize=True, deadline=None, database=None)
@given(st.lists(st.integers(7, 20), min_size=2, max_size=5), st.sampled_from([START, None]))
def test_a_group_does_not_depend_on_the_others_or_on_the_order_of_their_rows(sizes, start):
    frame = curves(sizes)
    mixed = frame.sort_values("x", kind="stable")
    among = deepfid.fit_curve(FORMULA, mixed, start, 500, by="g", calibrate=False)["g0"]
    alone = deepfid.fit_curve(FORMULA, frame[frame["g"] == "g0"], start, 500, by="g", calibrate=False)["g0"]
    np.testing.assert_allclose(among.samples, alone.samples, rtol=1e-5)
    assert among.warnings == alone.warnings


@pytest.mark.slow
def test_workers_give_the_same_fits(monkeypatch):
    monkeypatch.setattr(workers, "WORTH_SPREADING_SECONDS", 0)
    frame = curves([9, 12, 12, 17])
    here, spread = (deepfid.fit_curve(FORMULA, frame, START, 500, by="g", workers=n) for n in (1, 2))
    pd.testing.assert_frame_equal(here.summary(), spread.summary(), rtol=1e-5)
    assert spread["g3"].derive(half="log(2)/k").confidence_band({"x": [1.0]}).notna().all(axis=None)


def test_too_many_draws_in_all_are_refused_before_any_fit(monkeypatch):
    monkeypatch.setattr(limits, "GROUP_DRAWS", 2000)
    with pytest.raises(deepfid.InputError, match="at most 500 draws"):
        deepfid.fit_curve(FORMULA, curves([9] * 4), START, 1000, by="g")


@pytest.mark.parametrize("options", [{}, {"scale": "w"}])
def test_the_formula_and_the_generator_give_one_curved_map(options):
    model = deepfid.fit_curve(FORMULA, {"x": X, "y": Y, "w": W}, START, 100, calibrate=False, **options).model
    x, datasets = torch.tensor(Y)[None], torch.zeros(3, dtype=torch.long)
    peak = find_peak(model, x)
    free = peak.centre + torch.tensor([[-1.0], [0.5], [2.0]]) * peak.root.norm(dim=2)
    stated = NoiseLinearizer.of_family(NormalRows(model), x, peak)(datasets, free)
    torch.testing.assert_close(stated, NoiseLinearizer.of_simulator(model, x, peak)(datasets, free))
