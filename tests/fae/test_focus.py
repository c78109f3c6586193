"""The second round, on the observed data: what it gains, when it runs, and what is kept of it."""

import numpy as np
import pytest
import torch
from support import codes
from torch.distributions import Normal
from trainees import decay, quick, same_weights, simulated

from deepfid import FAE, InputError, Model, ModelError, Training, infer, run_study, train
from deepfid.models.builtin import BOD_DAYS, BOD_OBSERVED, bod
from experiments.paper import quadrature

T = torch.linspace(-1, 1, 6, dtype=torch.float64)


def brief(**changes):
    return quick(**{"focus_steps": 20} | changes)


def used(x, **options):
    return infer(decay(), x, "no_afc", 100, **options).options["fae"]


def test_it_finds_the_least_squares_inverse_for_noise_that_did_not_make_the_data():
    model = Model(lambda z, a, b: a + b * T + z, Normal(0.0, 1.0).expand([6]), {"a": 0.0, "b": 0.0})
    x, z = simulated(model, 3), model.draw_noise(np.random.default_rng(1), 300)
    recipe = quick(ranges={"a": (-3, 3), "b": (-3, 3)}, focus=True, focus_steps=400)
    focused, rows = train(model, recipe, x), x.repeat(100, 1)
    exact = torch.linalg.lstsq(torch.stack([T**0, T], 1), (rows - z).T).solution.T

    def error(fae):
        return float(((fae(rows, z) - exact).std(0) / exact.std(0)).max())

    assert error(focused) < 0.08 < error(focused.unfocused)


@pytest.mark.slow
def test_unrefined_draws_on_bod_match_quadrature_at_a_small_threshold():
    exact, draws = quadrature.bod(np.array(BOD_OBSERVED), np.array(BOD_DAYS), 0.015)["t1"], 2000
    chance = 1.95 / draws**0.5  # Exact draws are further off once in a thousand.

    def fitted(focus):
        options = {"eps": 0.003, "refine": 0, "training": Training(focus=focus)}
        fit = infer(bod(), BOD_OBSERVED, "afc", draws, **options)
        return quadrature.largest_gap(fit.samples["t1"].to_numpy(), exact), codes(fit.warnings)

    (gap, warnings), (first_gap, first_warnings) = fitted("auto"), fitted(False)
    assert gap < chance and not warnings
    assert first_gap > chance and "encoder-error" in first_warnings


@pytest.mark.parametrize(
    ("focus", "refine", "runs"), [("auto", 0, True), ("auto", 8, False), (True, 8, True), (False, 0, False)]
)
def test_auto_is_on_when_nothing_refines(focus, refine, runs):
    fae = used(simulated(decay())[0], training=brief(focus=focus), refine=refine)
    assert bool(fae.focused_on) == runs == ("focus/validation" in fae.history[-1])


def test_a_lost_tail_is_warned_of_though_the_encoder_is_accurate_elsewhere(monkeypatch):
    model = Model(lambda z, a: a + z, Normal(0.0, 1.0).expand([3]), {"a": 0.0})
    fae = train(model, brief(ranges={"a": (-4, 4)}, focus=True), [0.0, 0.5, -0.5])

    def warnings(highest):
        monkeypatch.setattr(FAE, "__call__", lambda _, x, z: (x - z).mean(1, keepdim=True).clamp(max=highest))
        return " ".join(infer(model, [0.0, 0.5, -0.5], "afc", 500, fae=fae, refine=0).warnings)

    assert "loses proposals in a tail of a" in warnings(0.8) and not warnings(10)


def test_it_leaves_the_given_encoder_alone_and_starts_from_it_for_other_data():
    first, (x, other) = train(decay(), brief()), simulated(decay(), 2)
    focused = used(x, fae=first, refine=0)
    assert same_weights(first, train(decay(), brief())) and not same_weights(first, focused)
    assert same_weights(used(x, fae=focused, refine=0), focused)
    assert same_weights(used(other, fae=focused, refine=0), used(other, fae=first, refine=0))


def test_one_round_serves_each_data_set_of_a_batch_and_is_saved(tmp_path):
    x = simulated(decay(), 3)
    focused = train(decay(), brief(focus=True), x)
    focused.save(tmp_path / "focused.safetensors")
    assert same_weights(used(x[1], fae=FAE.load(tmp_path / "focused.safetensors"), refine=0), focused)


def test_it_resumes_to_the_same_weights_and_is_then_reused(tmp_path):
    x, seen = simulated(decay()), []
    recipe = quick(focus=True, focus_steps=201, batch=16, simulations=100, checkpoints=tmp_path)

    def interrupt(row):
        if "focus/training" in row:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        train(decay(), recipe, x, monitor=interrupt)
    resumed, again = (train(decay(), recipe, x, monitor=seen.append) for _ in range(2))
    assert [row["epoch"] for row in seen] == [5] and same_weights(resumed, again)
    whole = train(decay(), quick(focus=True, focus_steps=201, batch=16, simulations=100), x)
    assert same_weights(resumed, whole)


def test_a_study_trains_one_second_round(monkeypatch):
    from deepfid.fae import focus

    rounds, real = [], focus._Distance
    monkeypatch.setattr(focus, "_Distance", lambda *given: rounds.append(len(given[2])) or real(*given))
    options = {"draws": 100, "training": brief(), "refine": 0, "keep": 0.5}
    run_study(decay(), {"a": 5, "k": 0.3}, 4, method=["no_afc", "afc"], **options)
    assert rounds == [4]


def test_without_gradients_auto_is_off_and_true_is_an_error():
    times = T.numpy()
    model = Model(lambda z, a: np.exp(a * times) + np.asarray(z), Normal(0.0, 1.0).expand([6]), {"a": 0.0})
    x, ranges = simulated(model)[0], {"a": (-1, 1)}
    assert (
        not infer(model, x, "no_afc", 100, training=brief(ranges=ranges), refine=0).options["fae"].focused_on
    )
    with pytest.raises(ModelError, match="needs automatic gradients"):
        train(model, brief(ranges=ranges, focus=True), x)
    with pytest.raises(InputError, match="auto, true or false"):
        Training(focus="yes")


def test_it_runs_on_a_gpu(any_gpu):
    x = simulated(decay(), 2)
    with any_gpu:
        there = train(decay(), brief(focus=True, focus_steps=100), x)
        assert there.device.type == "cuda"
    assert there.history[-1]["focus/validation"] < np.arcsinh(1), "the median distance was 1 before"
