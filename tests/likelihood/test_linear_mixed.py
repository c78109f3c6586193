"""Each algebra of a linear mixed model gives the normal density that a dense covariance matrix gives."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import torch
from likelihood_cases import POSITIVE, formula
from torch.distributions import MultivariateNormal

from deepfid import ModelError, Parameter
from deepfid.base.budget import Budget
from deepfid.base.seeds import stream
from deepfid.formula import starts
from deepfid.formula.curve import Curve
from deepfid.formula.grouping import parse_terms
from deepfid.likelihood.choice import fiducial_likelihood
from deepfid.likelihood.maximum import maximise
from deepfid.likelihood.mixed import penalized, schur
from deepfid.likelihood.mixed.likelihood import LinearMixed
from deepfid.likelihood.mixed.strata import Strata
from deepfid.likelihood.stated.effects import Effects
from deepfid.likelihood.stated.latent import LatentEffects

SIGNIFICANT = 4.0  # Monte Carlo errors


def table(groups, others, repeats, lost=0.0):
    """`g` crossed with `h`, with a share of the rows lost."""
    rng = stream(0, "table")
    g, h, turn = np.indices((groups, others, repeats)).reshape(3, -1)
    columns = {"g": g.astype(str), "h": h.astype(str), "x": turn + h / 2, "level": g % 3 + 0.5}
    frame = pd.DataFrame(columns).assign(
        w=rng.normal(size=len(g)), se=rng.uniform(0.3, 1, len(g)), y=rng.normal(size=len(g))
    )
    return frame[rng.random(len(g)) >= lost]


def model_of(curve, frame, random, scale=None, **given):
    terms = parse_terms(random)
    parameters = {name: Parameter(0.7) for name in "abc" if name in curve.replace("level", "")}
    parameters |= {} if scale else {"sigma": POSITIVE(0.6)}
    for term in terms:
        parameters |= {name: POSITIVE(0.9 - 0.2 * i) for i, name in enumerate(term.spreads)}
        parameters |= dict.fromkeys(term.correlations, Parameter(0.3, lower=-1, upper=1))
    spec = {
        "formula": f"y ~ {curve}",
        "columns": frame.to_dict("list"),
        "parameters": starts.to_plain(parameters | given),
        "noise": "normal",
        "scale": scale,
        "df": None,
        "random": [list(map(list, term)) for term in terms],
    }
    return Curve.from_spec(spec).model


KNOWN = Parameter(0.4, fixed=True)
DESIGNS = {
    "lines": lambda: model_of("a + b*x", table(7, 1, 5), "a+b|g"),
    "lines, three groups": lambda: model_of("a + b*x + c*level", table(3, 1, 6), "a+b|g"),
    "lines, rows lost": lambda: model_of("a + b*x + c*level", table(14, 1, 4, 0.3), "a+b|g"),
    "independent lines": lambda: model_of("a + b*x + w", table(6, 1, 4), ["a|g", "b|g"]),
    "parabolas": lambda: model_of("a + b*x + c*x^2", table(6, 1, 5), "a+b+c|g"),
    "one way": lambda: model_of("a", table(12, 1, 5, 0.3), "a|g"),
    "studies": lambda: model_of("a + b*w", table(8, 1, 1), "a|g", "se"),
    "weights": lambda: model_of("a + b*x", table(5, 1, 4), "b|g", "s*se", s=POSITIVE(0.8)),
    "nested": lambda: model_of("a + b*w", table(4, 3, 2), "a|g/h"),
    "nested, rows lost": lambda: model_of("a", table(5, 3, 3, 0.3), "a|g/h"),
    "gauge": lambda: model_of("a", table(5, 3, 2), ["a|g", "a|h", "a|g:h"]),
    "gauge, rows lost": lambda: model_of("a", table(5, 3, 2, 0.2), ["a|g", "a|h", "a|g:h"]),
    "crossed lines": lambda: model_of("a + b*w", table(6, 4, 2, 0.3), ["a+b|g", "a+b|h"]),
    "known mean": lambda: model_of("a", table(6, 1, 3), "a|g", a=KNOWN),
    "known spreads": lambda: model_of("a", table(6, 1, 3), "a|g", sd_a_g=KNOWN, sigma=KNOWN),
}


@pytest.fixture(autouse=True)
def without_autograd():
    with torch.no_grad():
        yield


@cache
def case(name):
    """The likelihood, three data sets, and a theta near the truth for each."""
    model, rng = DESIGNS[name](), stream(0, name)
    theta = model.space.perturb(
        model.space.start, torch.from_numpy(rng.normal(0, 0.1, (3, len(model.names))))
    )
    likelihood = fiducial_likelihood(model)
    assert isinstance(likelihood, LinearMixed)
    return likelihood, model.draw(rng, model.space.start.expand(3, -1)), theta


def by(algebra, likelihood):
    other = LinearMixed(likelihood.model, likelihood.design)
    other.algebra = other.penalized if algebra == "rows" else Strata.of(other.design, *other.effects.members)
    return other


def dense_log(model, data, theta):
    """The data are linear in their noise, so one run for each noise value gives a root of the covariance."""
    z = torch.eye(model.noise.size + 1, dtype=torch.float64)[:, 1:]
    runs = model.family.generate(
        z[:, model.latent_size :],
        *model.values(z[:, : model.latent_size], model.named(theta[None].split(1, 1))),
    )
    root = runs[1:] - runs[0]
    return MultivariateNormal(runs[0], root.T @ root).log_prob(data)


@pytest.mark.parametrize("algebra", ["strata", "rows"])
@pytest.mark.parametrize("name", DESIGNS)
def test_the_likelihood_and_its_derivatives_are_those_of_the_dense_density(name, algebra):
    likelihood, data, theta = case(name)
    subject = by(algebra, likelihood)
    at, hessian = subject.expand(data, theta, theta.abs()), subject.hessian(data, theta, theta.abs())[0]
    with torch.enable_grad():
        point = theta.clone().requires_grad_()
        logs = torch.stack([dense_log(likelihood.model, *pair) for pair in zip(data, point, strict=True)])
        (score,) = torch.autograd.grad(logs.sum(), point, create_graph=True)
        rows = [torch.autograd.grad(part, point, retain_graph=True)[0][0] for part in score[0]]
    torch.testing.assert_close(hessian, torch.stack(rows), rtol=1e-7, atol=1e-7)
    constant = data.shape[1] * np.log(2 * np.pi) / 2  # `compare` adds this, and nothing else
    torch.testing.assert_close(at.log - constant, logs.detach(), rtol=0, atol=1e-8)
    torch.testing.assert_close(at.score, score, rtol=1e-8, atol=1e-8)
    assert (torch.linalg.eigvalsh(at.information) > 0).all()


@pytest.mark.parametrize("name", DESIGNS)
def test_simulated_statistics_are_distributed_as_those_of_simulated_rows(name):
    likelihood, _, theta = case(name)
    subject, count = by("strata", likelihood), 2000

    def scores(data):
        at = subject.expand(data, theta[:1].expand(count, -1), theta[:1].expand(count, -1))
        return torch.cat([at.log[:, None], at.score, at.score**2], 1)

    def errors(first, second):
        return (
            ((first.mean(0) - second.mean(0)) / ((first.var(0) + second.var(0)) / count).sqrt()).abs().max()
        )

    points = torch.stack([theta[0], 1.3 * theta[0]])
    right, wrong = map(scores, subject.simulate(points, count, stream(0, "statistics")))
    of_rows = scores(likelihood.model.draw(stream(0, "rows"), theta[:1].expand(count, -1)))
    assert errors(right, of_rows) < SIGNIFICANT < errors(wrong, of_rows)


@pytest.mark.parametrize(
    "name", ["lines", "parabolas", "studies", "weights", "gauge, rows lost", "crossed lines"]
)
def test_the_fiducial_density_and_the_effects_are_those_of_the_general_route(name):
    likelihood, data, theta = case(name)
    general, count = LatentEffects(likelihood.model, Effects.stated(likelihood.model), theta), 600
    routes, scale = (likelihood, general), 0.1 + 0 * theta
    torch.testing.assert_close(
        *(route.data_jacobian(data, theta, scale) for route in routes), rtol=1e-3, atol=1e-3
    )
    rows, points = data[:1].expand(count, -1), theta[:1].expand(count, -1)
    summaries = []
    for route in routes:
        rng = stream(0, "density")
        volume = route.log_density(rows, points, rng) - route.expand(rows[:1], points[:1], scale[:1]).log
        effects, residuals = route.effects_given(data[0], points, rng), route.residuals(rows, points, rng)
        summaries.append(torch.cat([volume[:, None], effects, effects**2, residuals[:, -3:]], 1))
    first, second = summaries
    errors = (first.mean(0) - second.mean(0)) / ((first.var(0) + second.var(0)) / count).sqrt()
    assert errors.abs().max() < SIGNIFICANT


@pytest.mark.parametrize("steps", [penalized.GRADIENT_STEPS, 1], ids=["converged", "out of steps"])
def test_draws_that_share_a_factorization_have_the_density_of_their_own(monkeypatch, steps):
    model = model_of("a + b*x", table(40, 20, 1, 0.6), ["a|g", "a|h"])
    likelihood, rng = fiducial_likelihood(model), stream(0, "shared")
    theta = model.space.perturb(model.space.start, torch.from_numpy(rng.normal(0, 0.08, (300, 5))))
    data = model.draw(rng, model.space.start[None]).expand(len(theta), -1)
    for budget in ("BATCH", "SHARED_BATCH"):  # One batch, so that both routes get the same random numbers.
        monkeypatch.setattr(penalized, budget, Budget(1, least=len(theta)))
    own = likelihood.log_density(data, theta, stream(1, "shared"))
    factored, factor = [], schur.Schur.factor
    monkeypatch.setattr(schur.Schur, "factor", lambda s, r: factored.append(r[0].shape[2]) or factor(s, r))
    monkeypatch.setattr(penalized, "GRADIENT_STEPS", steps)
    likelihood.penalized.shares = True
    shared = likelihood.log_density(data, theta, stream(1, "shared"))
    assert (shared - own).abs().max() < 2 * penalized.LOG_DET_ERROR
    assert (sum(factored) < len(theta) / 3) == (steps > 1)


def test_a_balanced_layout_gives_the_estimates_of_the_analysis_of_variance():
    """Those with a spread of zero too, where the climb must end on the bound."""
    model = model_of("a", table(5, 1, 4), "a|g", sd_a_g=POSITIVE(0.2))
    data = model.draw(stream(0, "anova"), model.space.start.expand(200, -1))
    start = model.space.start.expand(len(data), -1)
    mle = maximise(fiducial_likelihood(model), data, start, start / 3, tolerance=1e-10)
    groups = data.view(-1, 5, 4)
    within = groups.var(2).mean(1)
    between = groups.mean(2).var(1, correction=0) - within / 4
    assert mle.converged.all() and 50 < (between < 0).sum() < 150
    found = dict(zip(model.names, mle.theta.T, strict=True))
    resolved = 0.007 * between.std()  # `converged` promises this share of a standard error
    torch.testing.assert_close(found["sd_a_g"] ** 2, between.clamp_min(0), rtol=0, atol=resolved)
    noise = within.where(between > 0, data.var(1, correction=0))
    torch.testing.assert_close(found["sigma"] ** 2, noise, rtol=0, atol=0.007 * noise.std())


@pytest.mark.parametrize("algebra", ["strata", "rows"])
def test_correlations_that_contradict_each_other_are_impossible(algebra):
    likelihood, data, theta = case("parabolas")
    theta, names = theta.clone(), likelihood.model.names
    theta[0, [names.index(f"cor_{pair}_g") for pair in ("a_b", "a_c", "b_c")]] = -0.55
    assert by(algebra, likelihood).expand(data, theta, theta.abs()).log.isfinite().tolist() == [
        False,
        True,
        True,
    ]


@pytest.mark.parametrize(
    "options",
    [
        {"kind": "normal", "curve": "a*exp(b*x)"},
        {"kind": "normal", "curve": "a*(1 + b*x)", "a": KNOWN},
        {"kind": "normal", "scale": "s + x", "s": POSITIVE(0.4)},
        {"kind": "normal", "scale": "s*abs(fitted)", "s": POSITIVE(0.4)},
        {"kind": "normal", "scale": "a"},
        {"kind": "proportional"},
        {"kind": "lognormal", "curve": "a + b*x"},
        {"kind": "student"},
    ],
    ids=str,
)
def test_other_models_keep_the_general_route(options):
    assert isinstance(fiducial_likelihood(formula(random=[("a", "g")], **options)), LatentEffects)


def test_too_many_crossed_effects_are_refused(monkeypatch):
    monkeypatch.setattr(schur, "MOST_CROSSED", 3)
    with pytest.raises(ModelError, match="8 random effects are crossed"):
        fiducial_likelihood(DESIGNS["crossed lines"]())
