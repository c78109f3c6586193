"""The training loop, on a network and an objective that are not the package's own."""

import logging
import math

import numpy as np
import pytest
import torch
from torch import nn

from deepfid.fae.networks.adam import Adam, cosine
from deepfid.fae.networks.trainer import Trainer

X = torch.linspace(-1, 1, 40)[:, None]
Y = (3 * X + 1) ** 2


class Squares:
    """Least squares, with a gradient that is NaN in the `spoilt` batches of each epoch."""

    def __init__(self, network, spoilt=()):
        self.network, self.spoilt, self.modes = network, spoilt, set()

    def batches(self, epoch):
        return range(3)

    def terms(self, batch):
        self.modes.add((batch is None, self.network.training))
        residuals = self.network(X) - Y
        flaw = (0 * residuals).sum().sqrt() if batch in self.spoilt else 0
        return residuals.square().mean().double()[None] + flaw

    def validate(self):
        return self.terms(None)

    def weights(self, terms):
        return [1.0]

    def named(self, terms):
        return {"squares": terms[0]}


def trained(spoilt, epochs):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        network = nn.Linear(1, 1)
    trainer = Trainer(network, Squares(network, spoilt), Adam(network.parameters(), 0.3, cosine), epochs)
    trainer.run(lambda row: None, progress=False)
    return trainer


@pytest.mark.parametrize("spoilt", [(), (1,)])
def test_it_finds_the_least_squares_line_and_counts_the_gradients_that_it_drops(spoilt, caplog):
    with caplog.at_level(logging.INFO):
        trainer = trained(spoilt, 200)
    line = [float(trainer.network.weight), float(trainer.network.bias)]
    assert line == pytest.approx(np.polyfit(X[:, 0], Y[:, 0], 1), abs=0.01)
    assert caplog.text.count("33.3% of the gradients") == 200 * len(spoilt)
    assert trainer.objective.modes == {(False, True), (True, False)} and not trainer.network.training


def test_an_epoch_with_no_finite_gradient_has_no_training_loss():
    (row,) = trained((0, 1, 2), 1).history
    assert math.isnan(row["squares/training"]) and math.isfinite(row["squares/validation"])
