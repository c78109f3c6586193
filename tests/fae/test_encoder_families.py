"""Train once, use often: one saved set encoder on sizes and designs that it never saw."""

import numpy as np
import pytest
from torch.distributions import Normal
from trainees import decay, quick, simulated

from deepfid import FAE, InputError, Model, ModelError, Parameter, infer, train
from deepfid.base.quantiles import largest_gap


def normal(size):
    parameters = {"mu": Parameter(0.0), "sigma": Parameter(1.0, lower=0)}
    return Model(lambda z, mu, sigma: mu + sigma * z, Normal(0.0, 1.0).expand([size]), parameters)


def saved(folder, models, **settings):
    path = folder.mktemp("family") / "encoder.safetensors"
    train(models, quick(encoder="set", widths=(32, 32), epochs=12, focus=False, **settings)).save(path)
    return FAE.load(path)


@pytest.fixture(scope="module")
def for_samples(tmp_path_factory):
    ranges = {"mu": (-4, 4), "sigma": (0.3, 4)}
    models = [normal(size) for size in (4, 6, 10, 16)]
    return saved(tmp_path_factory, models, ranges=ranges, simulations=6000, batch=128)


@pytest.fixture(scope="module")
def for_curves(tmp_path_factory):
    rng = np.random.default_rng(0)
    designs = [np.linspace(0, 10, 6), *(np.sort(rng.uniform(0, 10, 6 + i % 9)) for i in range(29))]
    return saved(tmp_path_factory, [decay(times) for times in designs], simulations=6000)


@pytest.mark.parametrize("size", [5, 13])
def test_a_new_size_gives_the_draws_of_the_exact_inverse(for_samples, size):
    """Even unrefined. Two samples of 2,000 from one distribution differ by 0.062 once in 1,000 times."""
    model = normal(size)
    x = simulated(model, mu=1.0, sigma=1.2)[0]
    encoded = infer(model, x, "no_afc", 2000, fae=for_samples, refine=0).samples
    solved = infer(model, x, "no_afc", 2000, inverse="solver").samples
    assert np.abs((encoded.median() - solved.median()) / solved.std()).max() < 0.5
    refined = infer(model, x, "no_afc", 2000, fae=for_samples).samples
    assert max(largest_gap(refined[name], solved[name]) for name in solved) < 0.062
    assert largest_gap(1.2 * refined["mu"], solved["mu"]) > 0.062


def test_new_design_points_are_read(for_curves):
    """The same data at twice the times mean half the rate."""
    times = np.array([0.2, 0.7, 1.1, 1.9, 2.6, 3.3, 4.1, 4.9])
    x = simulated(decay(times), a=5.0, k=0.4)[0]
    for stretch in (1, 2):
        fit = infer(decay(stretch * times), x, "no_afc", 300, fae=for_curves, refine=0)
        assert fit.samples["k"].median() == pytest.approx(0.4 / stretch, rel=0.15)


def test_a_new_design_gives_the_solvers_distribution(for_curves):
    model = decay([0.5, 1, 2, 3.5, 5, 7, 9.5])
    x = simulated(model)[0]
    fits = [
        infer(model, x, "afc", 2000, eps=0.3, **way) for way in ({"fae": for_curves}, {"inverse": "solver"})
    ]
    assert max(largest_gap(fits[0].samples[name], fits[1].samples[name]) for name in model.names) < 0.062
    assert not fits[0].warnings


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (decay(np.linspace(0, 10, 40)), "expected 6 to 14 observations, got 40"),
        (decay(range(0, 30, 3)), r"within \[0, 10\], got \[0, 27\]"),
        (decay(sigma=1.5), "does not invert"),
        (decay(np.linspace(9, 10, 8)), "does not invert"),
        (normal(8), r"expected parameters \['a', 'k'\], got \['mu', 'sigma'\]"),
    ],
)
def test_a_model_outside_the_family_is_refused(for_curves, model, message):
    with pytest.raises(ModelError, match=message):
        for_curves.bind(model)


def test_a_family_needs_one_form_and_the_set_encoder():
    with pytest.raises(InputError, match="one design only"):
        train([decay(), decay(range(5))], quick())
    with pytest.raises(InputError, match="differ only in size and design"):
        train([decay(), normal(5)], quick(encoder="set"))
