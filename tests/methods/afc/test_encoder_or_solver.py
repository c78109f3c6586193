"""The choice between encoder and solver, and the experiment that it rests on."""

import numpy as np
import pytest
from torch.distributions import Normal
from trainees import decay, simulated

from deepfid import Model, Training
from deepfid.methods.afc.encoder_or_solver import prefers_encoder
from deepfid.models.builtin import bod, laplace, nonlinear
from experiments.encoder_or_solver import Case, compare, seasons


def rounded():
    return Model(lambda z, a: np.round(a + z), Normal(0.0, 1.0).expand([10]), {"a": 3.0})


@pytest.mark.parametrize(
    ("build", "proposals", "expected"),
    [
        (bod, 1e5, False),
        (nonlinear, 1e5, False),
        (bod, 1e7, True),
        (lambda: decay(np.linspace(0, 9, 100)), 1e7, False),
        (laplace, 1e7, False),
        (rounded, 1e3, True),
        (seasons, 1e3, True),
    ],
)
def test_auto_trains_where_the_solver_fails_or_training_is_repaid(build, proposals, expected):
    model = build()
    assert prefers_encoder(model, model.arrange(simulated(model)), proposals) == expected


def test_the_solver_shortens_intervals_when_noise_moves_the_answer_between_basins():
    training = Training(simulations=4000, epochs=8, focus=False)
    rows = {row["inverse"]: row for row in compare(Case(seasons(), (1.0,), 2000), training, seed=0)}
    assert rows["solver"]["length"] < 0.5 and rows["encoder, refined"]["length"] == pytest.approx(1, abs=0.1)
