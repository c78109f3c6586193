"""The worked examples: their configs, their generators, and the two forms of the epidemic."""

import numpy as np
import pandas as pd
import pytest
import torch
from hydra_runs import ROOT
from scipy import stats
from support import PROBABILITIES, mismatch

import deepfid
from deepfid.commands.run.config import compose_config
from deepfid.commands.run.inputs import read_inputs
from experiments import sir
from experiments.alpha_stable import stable
from experiments.worked_examples import EXAMPLES, Example


@pytest.mark.parametrize("name", EXAMPLES)
def test_each_config_builds_the_model_that_is_measured(name, monkeypatch):
    monkeypatch.chdir(ROOT)
    inputs, example = read_inputs(compose_config([f"experiment={name}"])), Example.read(name)
    assert inputs.model.fingerprint() == example.model.fingerprint()
    assert inputs.truths == [example.truth]


def test_the_stable_generator_has_scipys_law():
    model, (alpha, beta) = stable(4000), (1.5, 0.6)
    z = model.noise.sample(np.random.default_rng(0), 1)
    drawn = {"x": model.simulator.function(z, *torch.tensor([alpha, beta, 2.0, 1.0]))[0].numpy()}
    # SciPy's location is S1, which lies this far below S0.
    shift = 2 * beta * np.tan(np.pi * alpha / 2)
    right, wrong = (stats.levy_stable(alpha, beta, loc, 2).ppf(PROBABILITIES) for loc in (1 - shift, 1))
    assert mismatch(drawn, {"x": right}) <= 1 < mismatch(drawn, {"x": wrong})


@pytest.mark.slow
@pytest.mark.reference
@pytest.mark.long
def test_both_forms_of_the_epidemic_agree_on_the_influenza_counts(shared_data):
    counts = pd.read_csv(shared_data / "real" / "influenza_england_1978_school.csv")["in_bed"]
    assert (sir.in_torch.structure.gradients, sir.in_scipy.structure.gradients) == ("automatic", "finite")
    first, second = deepfid.infer(sir.in_torch, counts, seed=0), deepfid.infer(sir.in_scipy, counts, seed=1)
    quantiles = {name: first.samples[name].quantile(PROBABILITIES) for name in first.names}
    assert mismatch(second.samples, quantiles) <= 1
