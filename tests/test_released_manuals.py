"""What `make released` runs is what was released, and what those manuals say in prose still holds."""

import pkgutil

import numpy as np
import pytest
from manual_pages import run_page
from torch.distributions import Normal

import deepfid
from deepfid.methods.diagnostics import split_rhat
from deepfid.models.builtin import BOD_OBSERVED, bod
from experiments.random_effects import one_way
from scripts.released import RELEASES, Page, extract_manual, in_history, read_manual

VALUES = np.random.default_rng(0).normal(size=12)


@pytest.mark.parametrize("commit", RELEASES)
def test_the_kept_examples_are_those_of_the_release(commit):
    assert read_manual(commit)["pages"]
    if not in_history(commit):
        pytest.skip("git does not hold this release")
    assert read_manual(commit) == extract_manual(commit)


@pytest.mark.parametrize("block", [["python", "{}['rhat']"], ["bash", "false\ntrue"]], ids=lambda b: b[0])
def test_a_failing_block_fails_its_page(block, tmp_path):
    reading = ["bash", "test -s experiments/a.csv"]
    assert run_page(Page.of([reading], {"experiments/a.csv": "x"}), tmp_path).returncode == 0
    assert run_page(Page.of([block, reading], {}), tmp_path).returncode != 0


@pytest.mark.parametrize("commit", RELEASES)
def test_every_dotted_name_in_a_released_manual_resolves(commit):
    names = read_manual(commit)["names"]
    assert names and all(pkgutil.resolve_name(name) is not None for name in names)


def mean_of_twelve():
    return deepfid.Model(lambda z, mu: mu + z, Normal(0.0, 1.0).expand([12]), {"mu": 0.0})


def many_means():
    means = {"mu": deepfid.Parameter(np.zeros(21))}
    return deepfid.Model(lambda z, mu: mu[..., np.arange(42) % 21] + z, Normal(0.0, 1.0).expand([42]), means)


@pytest.mark.parametrize(
    ("model", "x", "method", "sampler"),
    [
        (lambda: one_way(4, 3), VALUES, "auto", "importance"),
        (bod, BOD_OBSERVED, "exact", "importance"),
        (many_means, np.resize(VALUES, 42), "exact", "closed-form"),
        (mean_of_twelve, VALUES, "afc", "rejection"),
        (mean_of_twelve, VALUES, "no_afc", "inversion"),
        (mean_of_twelve, VALUES, "bootstrap", "bootstrap"),
        (mean_of_twelve, VALUES, "rto", "rto"),
    ],
)
def test_every_fit_names_its_sampler_and_has_an_rhat(model, x, method, sampler):
    fit = deepfid.infer(model(), x, method, draws=400, calibrate=False)
    assert fit.diagnostics["sampler"] == sampler and 0.99 < fit.diagnostics["rhat"] <= 1.05
    if fit.method == "exact":
        assert fit.diagnostics["pareto_k"] < 0.7 and fit.diagnostics["invalid"] == 0


def test_split_rhat_sees_a_drift_in_any_parameter():
    draws = np.random.default_rng(0).normal(size=(4000, 3))
    draws[:, 0] = 7.0
    assert split_rhat(draws) == pytest.approx(1, abs=0.003)
    draws[2000:, 2] += 1  # The means of the four parts then have variance 1/3.
    assert split_rhat(draws) == pytest.approx((4 / 3) ** 0.5, abs=0.02)
