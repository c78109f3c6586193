"""Vector parameters, from the simulator's arguments to studies, derived quantities and files."""

import numpy as np
import pytest
import torch
from torch.distributions import Normal

import deepfid
from deepfid import InputError, Model, ModelError, Parameter

T = np.linspace(0, 1, 9)
POWERS = torch.tensor(np.vander(T, 3, increasing=True))
NOISE = Normal(0.0, 1.0).expand([9])
PARAMETERS = {"sigma": Parameter(1, lower=0), "b": Parameter([0.0, 0.0, 0.0])}
Y = 1 + 2 * T + 3 * T**2 + 0.1 * np.random.default_rng(0).normal(size=9)


def batched(z, sigma, b):
    return b @ POWERS.T + sigma * z


def with_numpy(z, sigma, b):
    return np.einsum("...k,mk", b, POWERS.numpy()) + sigma * np.asarray(z)


def one_draw(z, sigma, b):
    return b[0] + b[1] * T + b[2] * T**2 + sigma * z


@pytest.fixture(scope="module")
def fit():
    return deepfid.infer(Model(batched, NOISE, PARAMETERS), Y, draws=300, calibrate=False)


@pytest.mark.parametrize("simulate", [batched, with_numpy, one_draw])
@pytest.mark.parametrize("fixed", [False, True])
def test_a_vector_reaches_any_style_of_simulator(simulate, fixed):
    model = Model(simulate, NOISE, PARAMETERS | {"b": Parameter([1, 2, 3], fixed=fixed)})
    assert list(model.parameters) == ["sigma", "b[0]", "b[1]", "b[2]"]
    theta = torch.tensor([0.5] if fixed else [0.5, 1, 2, 3])
    np.testing.assert_allclose(model(torch.ones(2, 9), theta), [1.5 + 2 * T + 3 * T**2] * 2)


def test_it_gives_the_draws_of_scalars_whose_names_hold_brackets(fit):
    def simulate(z, sigma, **b):
        return batched(z, sigma, torch.cat([b["b[0]"], b["b[x]"], b["b[2]"]], -1))

    model = Model(simulate, NOISE, {"sigma": PARAMETERS["sigma"], "b[0]": 0, "b[x]": 0, "b[2]": 0})
    scalars = deepfid.infer(model, Y, draws=300, calibrate=False)
    np.testing.assert_allclose(scalars.samples, fit.samples, rtol=1e-6)
    with pytest.raises(InputError, match="not a parameter"):
        scalars.derive(first=lambda b: b[:, 0])


def test_bounds_are_shared_or_listed():
    model = Model(batched, NOISE, PARAMETERS | {"b": Parameter(np.ones(3), lower=0, upper=[None, 2, 3])})
    assert model.space.lower.tolist() == [0] * 4 and model.space.upper.tolist() == [np.inf, np.inf, 2, 3]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (([],), "empty"),
        (([[1, 2], [3, 4]],), "one number"),
        (([1, None],), "is None"),
        (([1, 2], [0, 0, 0]), "has 3 values"),
        (([1, 2], [0, 2]), r"\[1\]: The start 2 is on or outside"),
        ((1, [0, 0]), "one number"),
    ],
)
def test_a_bad_vector_is_refused(arguments, cause):
    with pytest.raises(InputError, match=cause):
        Parameter(*arguments)


def test_a_scalar_cannot_pose_as_an_element():
    with pytest.raises(ModelError, match="named like an element"):
        Model(batched, NOISE, PARAMETERS | {"b[3]": 0})


def test_a_truth_is_given_whole_or_by_element(fit):
    whole, apart = {"sigma": 1, "b": [1, 2, 3]}, {"sigma": 1, "b[0]": 1, "b[1]": 2, "b[2]": 3}
    options = {"datasets": 3, "draws": 200, "calibrate": False, "derive": {"sum": lambda b: b.sum(1)}}
    first, second = (deepfid.coverage(fit.model, truth, **options) for truth in (whole, apart))
    assert first.equals(second) and first["truth"].tolist() == [1, 1, 2, 3, 6]
    assert fit.check_coverage(2, truth={"b": [4, 5, 6]}).table()["truth"].tolist()[1:] == [4, 5, 6]
    with pytest.raises(InputError, match="list of 3"):
        deepfid.coverage(fit.model, whole | {"b": [1, 2]})


@pytest.mark.parametrize("draws", [1, 3, 300])
def test_a_function_of_a_vector_may_be_for_all_draws_or_for_one(fit, draws):
    few = deepfid.Fit(**vars(fit) | {"samples": fit.samples[:draws]})
    found = few.derive(
        whole=lambda b: b[:, 1] / b[:, 2],
        each=lambda b: b[1] / b[2],
        summed=lambda b, sigma: b.sum() / sigma,
    ).samples
    np.testing.assert_allclose(found[["whole", "each"]].T, [found["b[1]"] / found["b[2]"]] * 2)
    np.testing.assert_allclose(found["summed"], few.theta[:, 1:].sum(1) / found["sigma"])


def test_a_saved_fit_still_knows_its_vector(fit, tmp_path):
    loaded = deepfid.load(fit.save(tmp_path / "fit.safetensors"), fit.model)
    assert loaded.derive(last=lambda b: b[:, -1]).samples["last"].equals(fit.samples["b[2]"])
    with pytest.raises(InputError, match="already has a vector"):
        loaded.derive(b="2*sigma")


@pytest.mark.parametrize(
    "form", [lambda b: b, lambda b: {"b": b}, lambda b: {"b[1]": b[..., 1:], "b[0]": b[..., :1]}]
)
def test_an_inverse_returns_it_whole_or_by_element(form):
    noise = Normal(0.0, 1.0).expand([2])
    model = Model(lambda z, b: b + z, noise, {"b": [0, 0]}, inverse=lambda x, z: form(x - z))
    assert model.inverse(torch.tensor([[3.0, 5.0]]), torch.ones(1, 2)).tolist() == [[2, 4]]


@pytest.mark.parametrize("given", [{"design": ["a"] * 9}, {"design": 3}, {"latent": 3}, {"latent": ["a"]}])
def test_a_design_or_a_hint_that_is_no_list_of_numbers_is_refused(given):
    with pytest.raises(InputError, match=next(iter(given))):
        Model(batched, NOISE, PARAMETERS, **given)
