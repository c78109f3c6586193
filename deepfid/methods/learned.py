"""The method for a simulator with no noise to read: draws from what a trained estimator says of the data.

These draws are not fiducial. They show how the errors of the parameters go together, and calibration gives
the intervals.
"""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from deepfid.base.doubts import Doubt
from deepfid.fae.estimator.estimator import Estimator
from deepfid.fae.estimator.rounds import learn
from deepfid.fae.estimator.settings import Learning
from deepfid.generator.model import Model
from deepfid.methods.sampler import Draws
from deepfid.methods.settings import Settings


def prepare(model: Model, observed: Tensor, settings: Settings, seed: int) -> Settings:
    """The settings with an estimator: the given one, or one that is trained now around these data."""
    if settings.estimator is not None:
        settings.estimator.check(model)
        return replace(settings, calibrate=True)
    learning = (settings.learning or Learning()).seeded(seed)
    estimator = learn(model, learning, observed, device=settings.device, progress=settings.progress)
    return replace(settings, calibrate=True, estimator=estimator)


def sample(model: Model, observed: Tensor, settings: Settings, rng: np.random.Generator) -> list[Draws]:
    estimator = settings.estimator
    assert estimator is not None
    estimates, _ = estimator.estimate(model, observed)
    scores = torch.from_numpy(rng.standard_normal((len(observed), settings.draws, len(model.names))))
    theta = estimator.region.bounds.from_free(estimates.at(scores)).numpy()
    return [Draws(values, dict(estimator.record)) for values in theta]


def estimator_doubts(estimator: Estimator, novelty: float) -> list[Doubt]:
    if novelty <= 1:
        return list(estimator.doubts)
    unlike = Doubt(
        "unlike-simulations",
        f"The data are unlike any simulation: they lie {novelty:.2g} times as far from those with the same "
        "estimate as the most unusual simulation does. The intervals hold only for data that the simulator "
        "could have made.",
        "Check the simulator and the units. If they are right, start nearer, or train on a wider range.",
    )
    return [unlike, *estimator.doubts]
