"""Data that two separate values of the parameters explain."""

import numpy as np
import pytest
import torch
from blackboxes import normal
from support import codes

import deepfid
from deepfid import Learning, Model
from deepfid.fae.estimator.region import Region
from deepfid.fae.estimator.solutions import Solutions, averaged, splitting_offset
from deepfid.intervals.confidence import Calibrated
from deepfid.intervals.learned import _union
from deepfid.results.summary import p_value
from experiments.blackboxes import moons

REGION = Region.first(normal(), Learning())


def outputs(one, other, log_odds=0.0):
    """Narrow components at these values of the first parameter, and a wide single estimate at 0."""
    parts = [[centre, 0, scale, scale, *[0] * 5] for centre, scale in ((0, 0), (one, -2), (other, -2))]
    return torch.tensor([[*parts[0], *parts[1], *parts[2], log_odds]])


def test_only_components_that_are_apart_and_have_weight_are_solutions():
    cases = torch.cat([outputs(-1, 1), outputs(-0.2, 0.2), outputs(-1, 1, log_odds=-6)])
    solutions = Solutions.of(cases, REGION)
    assert solutions.share.tolist() == [0.5, 0, 0] and not solutions.first.centre[1:].any()


def test_networks_are_averaged_by_solution_and_one_that_missed_them_is_left_out():
    members = torch.stack([outputs(0.1, 0), outputs(-1, 1.2, 0.5), outputs(0.8, -1, -0.5)])
    assert torch.allclose(averaged(members, REGION), outputs(-1, 1, 0.5))


def test_components_are_parted_along_the_gap_and_not_the_longest_axis():
    rng = np.random.default_rng(0)
    errors = np.stack([rng.normal(0, 1, 1000), rng.choice([-0.3, 0.3], 1000)], 1)
    free = REGION.centre + torch.from_numpy(errors) @ REGION.factor.T
    offset = splitting_offset(torch.zeros(1000, 28), REGION, free, rng)
    assert offset.abs().tolist() == pytest.approx([0, 0.3], abs=0.1)


def test_a_union_has_both_pieces_and_a_one_sided_test_must_reject_both():
    scores = np.linspace(-10, 10, 41)
    both = _union(*(Calibrated(at + scores, scores, (-np.inf, np.inf), at, 10**6, 0, 0) for at in (3.2, -3)))
    assert np.allclose(both.pieces(0.9), [[-4.645, -1.355], [1.555, 4.845]], atol=1e-3)
    assert p_value(both, "a", 1.24, "two-sided") == pytest.approx(0.05, abs=1e-3)
    assert p_value(both, "a", 1.24, "greater") > 0.5 and p_value(both, "a", -1.04, "less") > 0.5
    assert p_value(both, "a", -4.96, "greater") == pytest.approx(0.025, abs=1e-3)


@pytest.mark.slow
def test_a_lost_sign_gives_the_normal_interval_and_its_mirror_image():
    model = Model(lambda rng, mu: rng.normal(abs(mu), 0.5, 4), None, {"mu": 0.0})
    fit = deepfid.infer(model, [1.55, 2.45, 1.8, 2.2], learning=Learning(8000, epochs=10))
    exact = np.array([[-2.411, -1.589], [1.589, 2.411]])
    # Three standard errors of an end, from the 400 simulations that each solution's calibration is worth.
    assert np.abs(fit.confidence_set("mu") - exact).max() < 0.08
    assert np.abs(fit.confidence_set("mu", 0.7) - exact).max() > 0.08


@pytest.mark.slow
def test_two_moons_show_in_the_draws_the_curves_and_the_sets():
    fit = deepfid.infer(moons, [0.0, 0.0], learning=Learning(5000)).derive(total="a + b")
    assert codes(fit.warnings) == {"two-pieces"}
    assert [len(fit.confidence_set(name)) for name in ("a", "b", "total")] == [2, 2, 2]
    total = fit.samples["total"]  # Its size is sqrt(2) (0.25 + 0.1 cos(angle)), about 0.35 to 0.5.
    assert 0.35 < (total > 0).mean() < 0.65 and total.abs().between(0.25, 0.6).mean() > 0.9
    curve = fit.confidence_curve("a")
    assert curve["level"][curve["value"].abs() < 0.1].max() > 0.9
