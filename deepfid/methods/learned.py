"""The method for a simulator that draws its noise internally: draws from a trained estimator's output.

These draws are not fiducial. They show how the errors of the parameters are correlated, and calibration gives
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
from deepfid.methods.sampler import Draws, without_chains
from deepfid.methods.settings import Settings
from deepfid.models.model import Model

FEWEST_NEARBY = 100  # simulations near the estimate; with fewer, a 5% tail rests on smoothing alone


def prepare(model: Model, observed: Tensor, settings: Settings, seed: int) -> Settings:
    """The settings with an estimator: the given one, or one that is trained now around these data."""
    if (estimator := settings.estimator) is None:
        learning = (settings.learning or Learning()).seeded(seed)
        estimator = learn(model, learning, observed, device=settings.device, progress=settings.progress)
    else:
        estimator.check(model)
    # `learning` is dropped, since it may hold a Dask client, which a study could not send to its workers.
    return replace(settings, calibrate=True, estimator=estimator, learning=None)


def sample(model: Model, observed: Tensor, settings: Settings, rng: np.random.Generator) -> list[Draws]:
    estimator = settings.estimator
    assert estimator is not None
    solutions, _ = estimator.estimate(model, observed)
    scores = torch.from_numpy(rng.standard_normal((len(observed), settings.draws, len(model.names))))
    theta = estimator.region.bounds.from_free(solutions.at(scores, rng)).numpy()
    return [Draws(values, without_chains("learned", values) | estimator.record) for values in theta]


def estimator_doubts(estimator: Estimator, model: Model, observed: Tensor) -> list[Doubt]:
    """Doubts about a data set, from its novelty and the calibration simulations near its estimate.

    Its novelty is its distance from the simulations, relative to that of the most unusual simulation.
    """
    solutions, novelties = estimator.estimate(model, observed[None])
    novelty, nearby = float(novelties), float(estimator.nearby(solutions))
    if novelty > 1:
        unlike = Doubt(
            "unlike-simulations",
            f"The data are unlike any simulation: they lie {novelty:.3g} times as far from those with the "
            "same estimate as the most unusual simulation does. The intervals hold only for data that the "
            "simulator could have made.",
            "Check the simulator and the units. If they are right, start nearer, or train on a wider range.",
        )
        return [unlike, *estimator.doubts]
    if nearby < FEWEST_NEARBY:
        thin = Doubt(
            "few-simulations",
            f"Only about {nearby:.0f} of the simulations that calibrate the intervals lie near this "
            "estimate, so an end may miss much more often than it should.",
            "Train around these data, or with more simulations.",
        )
        return [thin, *estimator.doubts]
    return list(estimator.doubts)
