"""Train an estimator in rounds: small ones find where the data lie, and the last spends the budget there."""

import logging

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from deepfid.base.devices import resolve_device, threads
from deepfid.base.doubts import Doubt
from deepfid.base.errors import InputError, ModelError, naming_memory
from deepfid.base.seeds import stream
from deepfid.fae.estimator.bank import Bank
from deepfid.fae.estimator.estimates import Estimates
from deepfid.fae.estimator.estimator import Estimator
from deepfid.fae.estimator.features import has_order
from deepfid.fae.estimator.network import Network, train_network
from deepfid.fae.estimator.region import Region
from deepfid.fae.estimator.settings import Learning
from deepfid.fae.networks.trainer import Monitor
from deepfid.fae.simulations import data_sets
from deepfid.models.model import Model

# An early round takes a tenth of the budget, up to a limit, so that a larger budget reuses its simulations.
PILOT, PILOT_PART, PILOT_EPOCHS = 1500, 10, 15
CALIBRATION_SHARE = 0.4  # of the budget that the early rounds leave; large, as coverage matters most
# This share of the calibration is drawn around the data's estimates, at this times their uncertainty.
# The rest is drawn from the whole region, for other data sets.
NEAR, NEAR_WIDTH = 0.75, 1.5
FURTHEST = 4.0  # in the region's spreads: calibration does not run the simulator further out than training
FEWEST_VALID = 100  # simulations from which a round can learn anything
INVALID_SHARE = 0.01  # a smaller share of failed simulations cannot move an interval's end by much
MOST_PARAMETERS = 20  # the simulations are spread too thinly over more
MOST_VALUES = 50_000_000  # simulated in all: with their features, about a gigabyte
UNLIKE_SHARE = 0.1  # if a smaller share of a study's data sets is novel, those are taken as chance outliers
NEAREST = 25  # simulations that locate novel data: few in a round, but more than there are parameters
MOMENT_DRAWS = 200  # enough to give the covariance of an estimate to a tenth

logger = logging.getLogger(__name__)


@naming_memory()
def learn(
    model: Model,
    learning: Learning | None = None,
    observed: ArrayLike | Tensor | None = None,
    *,
    device: torch.device | str = "auto",
    progress: bool | None = None,
    monitor: Monitor | None = None,
) -> Estimator:
    """Train a network to give the parameters, and its own uncertainty, from the data alone.

    Args:
        model: any model, with or without explicit noise.
        learning: the budget of simulations, and how to spend it.
        observed: data, (m,) or (D, m), towards which the rounds narrow. With none there is one round,
            over the `ranges`, or else around the starts.
        device: where to train; "auto" takes CUDA if it is present.
        progress: as in `Options`.
        monitor: called with each new row of the history.

    Examples:
        >>> model = deepfid.Model(lambda rng, mu: rng.normal(mu, 1, 4), None, {"mu": 0.0})
        >>> estimator = deepfid.learn(model, deepfid.Learning(simulations=4000, epochs=5))
        >>> fit = deepfid.infer(model, [0.1, 1.9, 0.6, 1.4], estimator=estimator)
        >>> fit.summary()[["lower", "upper"]].round().abs().to_numpy().tolist()
        [[0.0, 2.0]]
    """
    learning = Learning() if learning is None else learning
    _check_request(model, learning)
    region = Region.first(model, learning)
    data = None if observed is None else data_sets(model, observed)
    rounds = _Rounds(model, learning, resolve_device(device), progress, monitor)
    pilot = min(learning.simulations // PILOT_PART, PILOT)
    with threads(1), torch.no_grad():
        for _ in range(min(learning.rounds - 1, learning.simulations // (2 * pilot))):
            if data is None:
                break
            region, settled = _next_region(rounds.train(region, pilot, last=False), model, data)
            if settled:
                break
        held_out = int(CALIBRATION_SHARE * (learning.simulations - rounds.spent))
        trained = rounds.train(region, learning.simulations - rounds.spent - held_out, last=True)
        return rounds.calibrate(trained, held_out, data)


class _Rounds:
    def __init__(
        self,
        model: Model,
        learning: Learning,
        device: torch.device,
        progress: bool | None,
        monitor: Monitor | None,
    ) -> None:
        self.model, self.learning, self.device = model, learning, device
        self.progress, self.monitor, self.seed = progress, monitor, learning.seed or 0
        self.bank = Bank(model, learning, self.seed, progress)
        self.history: list[dict[str, float]] = []
        self.number = self.spent = 0

    def train(self, region: Region, count: int, last: bool) -> Estimator:
        """A network, with simulations that it was trained on: enough to estimate, but not to calibrate."""
        self.number += 1
        free = region.draw(stream(self.seed, "region", self.number), count)
        free, x, _ = self._simulate(region, free, self.number)
        rng = stream(self.seed, "estimator", self.number)
        kind, epochs = self._network_kind(x, rng), self.learning.epochs if last else PILOT_EPOCHS
        progress = self.progress if last or not self.progress else None
        network = train_network(kind, region, free.to(self.device), x, epochs, rng, self._record, progress)
        estimator = self._estimator(network, region, free[:PILOT], x[:PILOT], [])
        spans = ", ".join(f"{name} {low:.4g} to {high:.4g}" for name, (low, high) in estimator.ranges.items())
        logger.info("Round %d: %d simulations, with %s.", self.number, count, spans)
        return estimator

    def calibrate(self, trained: Estimator, count: int, data: Tensor | None) -> Estimator:
        """Regress each parameter's r on fresh simulations, most of them where the data's intervals end."""
        region, rng = trained.region, stream(self.seed, "calibration")
        free = region.draw(rng, count)
        if data is not None:
            estimates, _ = trained.estimate(self.model, data)
            datasets = torch.from_numpy(rng.integers(len(data), size=count))
            scores = torch.from_numpy(rng.normal(0, NEAR_WIDTH, (count, 1, free.shape[1])))
            near = estimates.only(datasets).at(scores)[:, 0]
            in_region = (region.whiten(near).abs() < FURTHEST).all(1)
            chosen = torch.from_numpy(rng.random(count) < NEAR) & in_region
            free[chosen] = near[chosen]
        estimator = self._estimator(trained.network, region, *self._simulate(region, free, 0))
        roots = Estimates.of(estimator.outputs, region).roots(estimator.free[:, None])[:, 0]
        for parameter, column in enumerate(roots.T):
            estimator.regress(str(parameter), column)
        return estimator

    def _record(self, row: dict[str, float]) -> None:
        """Epochs are numbered through all the rounds."""
        self.history.append(row | {"epoch": len(self.history) + 1})
        if self.monitor:
            self.monitor(self.history[-1])

    def _simulate(self, region: Region, free: Tensor, number: int) -> tuple[Tensor, Tensor, list[Doubt]]:
        """The rows of `free` that gave finite data, those data or their summaries, and any warning."""
        theta = region.bounds.from_free(free)
        x = self.bank.simulate(number, theta)
        self.spent += len(free)
        valid = x.isfinite().all(1)
        x = self.model.summarise(x[valid])
        usable = x.isfinite().all(1)  # The summary of finite data may not be finite.
        valid[valid.clone()] = usable
        return free[valid], x[usable], _invalid_doubts(self.model, theta, valid)

    def _estimator(
        self, network: Network, region: Region, free: Tensor, x: Tensor, doubts: list[Doubt]
    ) -> Estimator:
        outputs, statistics = network.read(x)
        record = {"network": network.features.kind, "rounds": self.number, "simulations": self.spent}
        facts = {
            "model": self.model.name,
            "names": list(self.model.names),
            "fingerprint": self.bank.fingerprint,
            "record": record | {"reused": self.bank.reused},
            "history": self.history,
            "doubts": [doubt.to_dict() for doubt in doubts],
        }
        return Estimator(network, region, {"free": free, "outputs": outputs, "figures": statistics}, facts)

    def _network_kind(self, x: Tensor, rng: np.random.Generator) -> str:
        model = self.model
        if self.learning.network != "auto":
            return self.learning.network
        if model.summary is not None:
            return "dense"
        if model.exchangeable or model.structure.exchangeable:
            return "set"
        return "set" if model.exchangeable is None and not has_order(x[:PILOT], rng) else "series"


def _check_request(model: Model, learning: Learning) -> None:
    if not isinstance(model, Model) or not isinstance(learning, Learning):
        raise InputError(
            "learn needs a Model and a Learning.", "Build them with deepfid.Model and deepfid.Learning."
        )
    if obstacle := learning_obstacle(model):
        censor = "Let the simulator itself censor or round, and give the values as recorded."
        remedy = "Fix some of them." if model.censoring is None else censor
        raise ModelError(f"No estimator can be trained for {model.name}. {obstacle}", remedy)
    if learning.simulations * model.size > MOST_VALUES:
        raise InputError(
            f"{learning.simulations:,} simulations of {model.size:,} values is past the limit of "
            f"{MOST_VALUES:,} values.",
            "Ask for fewer simulations, or let the simulator return summaries of its data.",
        )


def learning_obstacle(model: Model) -> str | None:
    if len(model.names) > MOST_PARAMETERS:
        return f"It has {len(model.names)} free parameters, and the limit is {MOST_PARAMETERS}."
    if model.censoring is not None:
        return "A network reads exact values, and these are censored or rounded."
    return None


def _next_region(pilot: Estimator, model: Model, data: Tensor) -> tuple[Region, bool]:
    """The next round's region, and whether it has settled.

    The network's estimates are unreliable for data unlike its simulations. Such data are located by the
    parameters of the nearest simulations instead.
    """
    estimates, novelty = pilot.estimate(model, data)
    unlike = bool((novelty > 1).double().mean() > UNLIKE_SHARE)
    if unlike:
        distances = torch.cdist(pilot.network.read(model.summarise(data))[1], pilot.statistics)
        draws = pilot.free[distances.topk(NEAREST, largest=False).indices]
    else:
        scores = stream(0, "moments").standard_normal((MOMENT_DRAWS // 2, len(model.names)))
        draws = estimates.at(torch.from_numpy(np.concatenate([scores, -scores])))
    offsets = draws - draws.mean(1, keepdim=True)
    covariance = (offsets.mT @ offsets).mean(0) / draws.shape[1]
    return pilot.region.towards(draws.mean(1), covariance, unlike)


def _invalid_doubts(model: Model, theta: Tensor, valid: Tensor) -> list[Doubt]:
    if (lost := int((~valid).sum())) <= INVALID_SHARE * len(theta):
        return []
    message = (
        f"The simulator {model.name} gave NaN or infinity, or refused its parameters, in {lost:,} of "
        f"{len(theta):,} simulations, for example at {model.space.describe(theta[~valid][0])}."
    )
    remedy = "If such values are impossible, state that as a bound."
    if len(theta) - lost < FEWEST_VALID:
        raise ModelError(message, f"{remedy} Otherwise give ranges, or more simulations.")
    return [Doubt("invalid-proposals", f"{message} The intervals hold for data that are finite.", remedy)]
