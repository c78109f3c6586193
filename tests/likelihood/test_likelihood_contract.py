"""What every likelihood must satisfy, whatever its family and however it is derived."""

import importlib
import inspect
import pkgutil
import re
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import pytest
import torch
from likelihood_cases import (
    MODELS,
    TWINS,
    UNGRADED,
    VARIANTS,
    censored,
    formula,
    in_ranges,
    likelihood,
    rounded,
)
from scipy import optimize, stats
from torch import Tensor
from torch.distributions import Normal

import deepfid.likelihood
from deepfid import Model, Parameter
from deepfid.base.seeds import stream
from deepfid.likelihood.choice import likelihood_of
from deepfid.likelihood.interface import Generated, Likelihood
from deepfid.likelihood.maximum import Constraint, maximise
from deepfid.likelihood.mixed.likelihood import LinearMixed
from deepfid.likelihood.probed.paired import PairedNoise
from deepfid.likelihood.probed.shared import SharedNoise
from deepfid.likelihood.search.twins import OneLabelling
from deepfid.likelihood.stated import group_integrals
from deepfid.likelihood.stated.effects import Effects, StatedEffects
from deepfid.likelihood.stated.independent import FamilyLikelihood
from deepfid.likelihood.stated.latent import LatentEffects
from deepfid.models.probing.split import dependence

DATASETS, SIMULATIONS = 4, 400
SIGNIFICANT = 4.0  # Monte Carlo errors: of some 1,000 such tests, a sound one fails in one run of 16
SHORTFALL = 5e-3  # in log likelihood: a tenth of a standard error
STEP, FINE_STEP, STEP_AT_KINKS = 1e-2, 3e-4, 1e-4  # of a difference, in standard errors
# In standard errors. Differences of the log density miss a score by 1e-6 or more, and a Hessian by 1e-4.
EXACT_SCORE, EXACT_HESSIAN = 3e-8, 1e-6
SLOW = re.compile(
    r"(poisson|binomial|student|gamma|beta).*simulator|(?<!normal) autoregression|poisson line, two"
    r"|(beta|negbin) line, crossed effects, in ranges"
    r"|betabinomial (family|line,|curve,)|(zeros|entry|series|ordinal line), one effect|gamma line, late"
)
LINEAR_MIXED = [f"normal line, {effects}" for effects in ("one effect", "two effects", "crossed effects")]


def cases(names):
    return [pytest.param(name, marks=[pytest.mark.slow] * bool(SLOW.search(name))) for name in names]


class Case(NamedTuple):
    likelihood: Likelihood
    truth: Tensor  # (p,)
    standard_error: Tensor  # (p,), each with the other parameters known
    data: Tensor  # (DATASETS, ...)

    def expand(self, data, theta):
        theta = theta.expand(len(data), -1)
        return self.likelihood.expand(data, theta, self.standard_error.expand_as(theta))

    def logs_at(self, points):
        """(DATASETS, K), for points (DATASETS, K, p)."""
        data = self.data.repeat_interleave(points.shape[1], 0)
        return self.expand(data, points.flatten(0, 1)).log.view(points.shape[:2])

    def maximum(self, constraint=None):
        start, scale = (part.expand(DATASETS, -1) for part in (self.truth, self.standard_error))
        return maximise(self.likelihood, self.data, start, scale, constraint)


@cache
def case(name):
    subject = likelihood(name)
    assert not isinstance(subject, str), subject
    truth = subject.model.space.start
    # Other routes need the rows, and not only their sufficient statistics.
    source = Generated(subject.model) if isinstance(subject, LinearMixed) else subject
    data = source.simulate(truth[None], DATASETS, stream(0, name))[0]
    information = Case(subject, truth, 0.1 + 0 * truth, data).expand(data, truth).information
    return Case(subject, truth, information.mean(0).diagonal().rsqrt().clamp(max=0.3), data)


@pytest.fixture(autouse=True)
def without_autograd():
    with torch.no_grad():
        yield


def test_every_likelihood_has_a_case():
    package = deepfid.likelihood
    modules = [
        importlib.import_module(m.name)
        for m in pkgutil.walk_packages(package.__path__, f"{package.__name__}.")
    ]
    classes = {member for module in modules for _, member in inspect.getmembers(module, inspect.isclass)}
    likelihoods = {
        member
        for member in classes
        if member.__module__.startswith(package.__name__)
        and (hasattr(member, "expand") or inspect.isfunction(getattr(member, "log_density", None)))
        and not getattr(member, "_is_protocol", False)
    }
    quick = [param.values[0] for param in cases(MODELS) if not param.marks]
    assert {type(likelihood(name)) for name in quick} | {PairedNoise, OneLabelling} == likelihoods


@pytest.mark.parametrize("name", cases(MODELS))
def test_the_gradient_is_that_of_differences(name):
    subject = case(name)
    step = STEP_AT_KINKS if subject.likelihood.model.noise.has_kink else STEP
    steps = (step * subject.standard_error).diag_embed()
    points = subject.truth + torch.cat([steps, -steps]).expand(DATASETS, -1, -1)
    ahead, behind = subject.logs_at(points).chunk(2, 1)
    gradient = subject.expand(subject.data, subject.truth).score * subject.standard_error
    assert gradient.abs().max() > 0.1
    torch.testing.assert_close(gradient, (ahead - behind) / (2 * step), rtol=3e-3, atol=3e-3)


def stated_models():
    """Each family on one column, and each noise about a curve under every route through random effects."""
    models = {name: build for name, build in MODELS.items() if "family" in name and "simulator" not in name}
    crossed = [("a", "g"), ("b", "h")]
    for kind, family in UNGRADED.items():
        curve = f"{family.inverse_link or ''}(a*exp(b*x/2))"
        models[f"{kind} curve"] = plain = partial(formula, kind, curve)
        models[f"{kind} curve, censored"] = partial(censored, plain, "below")
        if not family.has_kink:
            ranges = [(0, 0), (1, 2), (3, 8)]
            coarsened = partial(in_ranges, ranges=ranges) if family.discrete else rounded
            models |= {
                f"{kind} line, one effect, censored": partial(censored, MODELS[f"{kind} line, one effect"]),
                f"{kind} curve, correlated effects": partial(formula, kind, curve, [("ab", "g")]),
                f"{kind} curve, crossed effects": partial(formula, kind, curve, crossed),
                f"{kind} line, crossed effects, in ranges": partial(
                    coarsened, partial(formula, kind, random=crossed)
                ),
            }
    return models | VARIANTS | {name: MODELS[name] for name in (*LINEAR_MIXED, "normal curve, linear effect")}


STATED = stated_models()


@pytest.fixture
def fixed_nodes(monkeypatch):
    """Quadratures keep the nodes of their first data set. Nodes that adapt move the sum by its error."""
    adapt, rules = group_integrals.adaptive_rule, []

    def first_rule(log_integrand, mode, *rest):
        rules.append(rules[0] if rules else adapt(log_integrand, mode, *rest))
        return [part.expand(len(part), len(mode), *part.shape[2:]) for part in rules[0]]

    monkeypatch.setattr(group_integrals, "adaptive_rule", first_rule)


def derivatives_and_differences(name):
    """The expansion and the Hessian at the truth, and fourth-order differences of the log and the score."""
    model = STATED[name]()
    truth = model.space.start[None]
    subject, rough = likelihood_of(model, truth), 0.1 + 0 * truth
    data = subject.simulate(truth, 1, stream(0, name))[0]
    at_truth, hessian = subject.expand(data, truth, rough), subject.hessian(data, truth, rough)[0]
    scale = at_truth.information[0].diagonal().rsqrt().clamp(max=0.3)
    step = STEP_AT_KINKS if model.family.has_kink else FINE_STEP
    multiples, weights = torch.tensor([[-2, -1, 1, 2], [1, -8, 8, -1]], dtype=torch.float64)
    points = (truth + multiples[:, None, None] * (step * scale).diag_embed()).flatten(0, 1)
    around = subject.expand(data.expand(len(points), *data.shape[1:]), points, rough.expand_as(points))
    logs, scores = (weights @ part.view(4, -1) / (12 * step) for part in (around.log, around.score * scale))
    squares = scale[:, None] * scale
    stated = at_truth.score[0] * scale, hessian * squares, at_truth.information[0] * squares
    return *stated, logs, scores.view_as(hessian)


@pytest.mark.parametrize("name", cases(STATED))
def test_a_formula_has_an_exact_gradient_and_hessian(name, fixed_nodes):
    score, hessian, _, differenced_score, differenced_hessian = derivatives_and_differences(name)
    assert score.abs().max() > 1e-2
    torch.testing.assert_close(score, differenced_score, rtol=EXACT_SCORE, atol=EXACT_SCORE)
    torch.testing.assert_close(hessian, differenced_hessian, rtol=EXACT_HESSIAN, atol=EXACT_HESSIAN)


@pytest.mark.parametrize("name", ["normal curve, linear effect", "poisson curve, crossed effects"])
def test_approximate_derivatives_would_fail_that(name, monkeypatch):
    """These are the differences that serve a simulator, and the information."""
    monkeypatch.delattr(StatedEffects, "gradient")
    monkeypatch.setattr(LatentEffects, "hessian", Generated.hessian)
    score, hessian, information, differenced_score, differenced_hessian = derivatives_and_differences(name)
    assert 10 * EXACT_SCORE < (score - differenced_score).abs().max() < 1e-2
    assert 10 * EXACT_HESSIAN < (hessian - differenced_hessian).abs().max() < 1e-2
    assert (information + differenced_hessian).abs().max() > 1e-2


@pytest.mark.parametrize("held", [False, True], ids=["free", "held"])
@pytest.mark.parametrize("name", cases(MODELS))
def test_no_nearby_point_beats_the_maximum(name, held):
    subject = case(name)
    first = torch.zeros(DATASETS, dtype=torch.long)
    constraint = Constraint(lambda theta, _: theta[:, 0], first, subject.truth[first]) if held else None
    mle = subject.maximum(constraint)
    directions = torch.from_numpy(stream(0, "nearby").standard_normal((DATASETS, 30, len(subject.truth))))
    moves = directions * torch.logspace(-2, -0.7, 30)[:, None] * subject.standard_error
    moves[..., 0] *= not held
    points = mle.theta[:, None] + moves
    points = points.where(subject.likelihood.model.space.contains(points)[..., None], mle.theta[:, None])
    assert mle.finished.all() and (not held or (mle.theta[:, 0] == subject.truth[0]).all())
    torch.testing.assert_close(subject.expand(subject.data, mle.theta).log, mle.log, rtol=0, atol=SHORTFALL)
    assert (subject.logs_at(points).amax(1) - mle.log).max() < SHORTFALL


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_scipy_does_not_beat_the_maximum(name):
    subject = case(name)
    mle, space = subject.maximum(), subject.likelihood.model.space

    def loss(shift):
        theta = mle.theta[0] + torch.from_numpy(shift) * subject.standard_error
        return -subject.expand(subject.data[:1], theta).log.item() if space.contains(theta) else np.inf

    size = len(subject.truth)
    options = {
        "initial_simplex": 0.2 * np.eye(size + 1, size, -1),
        "xatol": 0.01,
        "fatol": 1e-4,
        "maxfev": 40 * size,
    }
    result = optimize.minimize(loss, np.zeros(size), method="Nelder-Mead", options=options)
    assert -result.fun - mle.log[0] < SHORTFALL


def errors_from(expected, values):
    """How far the mean of each column lies from `expected`, in Monte Carlo errors."""
    return ((values.mean(0) - expected) / values.std(0)).abs() * len(values) ** 0.5


@pytest.mark.parametrize("name", cases(MODELS))
def test_simulated_data_follow_the_density(name):
    """The score has mean zero and a likelihood ratio has mean one, but not for data from other parameters."""
    subject = case(name)
    data = subject.likelihood.simulate(subject.truth[None], SIMULATIONS, stream(1, name))[0]
    at_truth = subject.expand(data, subject.truth)
    assert at_truth.log.isfinite().all() and errors_from(0, at_truth.score).max() < SIGNIFICANT
    direction = subject.standard_error / (at_truth.score @ subject.standard_error).std()
    elsewhere = subject.expand(data, subject.truth - 0.5 * direction)
    assert errors_from(1, (elsewhere.log - at_truth.log).exp()) < SIGNIFICANT
    assert errors_from(0, elsewhere.score @ direction) > SIGNIFICANT


def assert_same_likelihood(subject, other, tolerance=2e-3):
    """Up to a constant of the data. So are the fiducial densities, where both have a closed form."""
    points = subject.truth + torch.tensor([0.0, 0.5])[:, None] * subject.standard_error
    data, theta = subject.data.repeat_interleave(2, 0), points.repeat(DATASETS, 1)
    scale = subject.standard_error.expand_as(theta)
    first, second = (route.expand(data, theta, scale) for route in (subject.likelihood, other))
    assert first.log.view(-1, 2).diff().abs().max() > 0.1
    assert (first.log - second.log).view(-1, 2).diff().abs().max() < tolerance
    assert ((first.score - second.score) * scale).abs().max() < 5 * tolerance
    volumes = [route.log_jacobian(data, theta, scale) for route in (subject.likelihood, other)]
    if None not in volumes:
        assert (volumes[0] - volumes[1]).view(-1, 2).diff().abs().max() < 5 * tolerance


@pytest.mark.parametrize("name", cases(f"{name}, as a simulator" for name in TWINS))
def test_a_formula_agrees_with_its_simulator(name):
    assert_same_likelihood(case(name.removesuffix(", as a simulator")), likelihood(name))


@pytest.mark.parametrize(
    "name", cases(name for name in MODELS if name.endswith(("family", " line")) and "hidden" not in name)
)
def test_a_generator_agrees_with_the_density_of_its_family(name):
    assert_same_likelihood(case(name), FamilyLikelihood(likelihood(name).model))


@pytest.mark.parametrize(
    "name",
    ["hidden line", "normal line, one effect", "normal line, two effects", "normal line, crossed effects"],
)
def test_a_structured_route_agrees_with_dense_algebra(name):
    subject = case(name)
    model, theta = subject.likelihood.model, subject.truth[None]
    assert_same_likelihood(subject, SharedNoise(model, dependence(model, theta, stream(0, "pattern")), theta))


@pytest.mark.parametrize("name", LINEAR_MIXED)
def test_a_linear_mixed_model_agrees_with_the_general_route_through_its_effects(name):
    subject = case(name)
    model = subject.likelihood.model
    assert isinstance(subject.likelihood, LinearMixed)
    assert_same_likelihood(subject, LatentEffects(model, Effects.stated(model), subject.truth[None]), 1e-8)


def test_paired_noise_gives_the_density_of_its_sum():
    """It has no gradient or maximum of its own: the sampler takes differences of its rows."""

    def two_errors(z, mu, sigma):
        return mu + sigma * z[..., :20] + 0.7 * z[..., 20:]

    model = Model(two_errors, Normal(0.0, 1.0).expand([40]), {"mu": 1.0, "sigma": Parameter(1.0, lower=0)})
    theta = torch.tensor([[1.0, 1.0], [0.6, 1.5]], dtype=torch.float64)
    data = model.draw(stream(0, "paired"), theta[:1])
    paired = PairedNoise.detect(model, theta, stream(0, "structure"))
    logs = paired.row_logs(data, torch.zeros(2, dtype=torch.long), theta, 16)
    expected = stats.norm(theta[:, :1], np.hypot(theta[:, 1:].numpy(), 0.7)).logpdf(data)
    np.testing.assert_allclose(logs.diff(dim=0), np.diff(expected, axis=0), atol=1e-3)
