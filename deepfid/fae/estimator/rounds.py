"""Train an estimator in rounds: small ones find where the data lie, and the rest of the budget goes there.

Every training uses all simulations so far that lie in its region. A small budget is also cross-fitted: each
of several networks holds out another fold, so that a simulation both trains and calibrates.
"""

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
from deepfid.fae.estimator.estimator import Estimator
from deepfid.fae.estimator.features import Features, has_order
from deepfid.fae.estimator.network import WINDOW, Network, user_summary
from deepfid.fae.estimator.region import Region
from deepfid.fae.estimator.settings import Learning
from deepfid.fae.estimator.solutions import Solutions
from deepfid.fae.estimator.training import MOST_VALIDATION, train_network
from deepfid.fae.networks.scaling import SCALING_ROWS
from deepfid.fae.networks.trainer import Monitor
from deepfid.fae.simulations import data_sets
from deepfid.models.model import Model

# An early round takes a tenth of the budget, up to a limit, so that a larger budget reuses its simulations.
PILOT, PILOT_PART, PILOT_EPOCHS = 1500, 10, 15
VALIDATION_SHARE = 0.15  # of the simulations, where a network trains alone
CROSS_FIT_BELOW, FOLDS = 8000, 4  # with this many simulations, so many networks take as long as the default
# Of the budget that the early rounds leave, for calibration alone. It is large, as coverage matters most.
CALIBRATION_SHARE, CROSS_FIT_CALIBRATION_SHARE = 0.45, 0.2
# This share of a focused round is drawn around the data's estimates, at a multiple of their uncertainty. The
# rest is for other data sets. Training must be wide: a narrow range acts as a prior, and pulls the estimates
# of the other parameters towards it, which no calibration at those estimates can undo.
NEAR, TRAINING_WIDTH, CALIBRATION_WIDTH = 0.75, 2.5, 1.5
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
    cross_fit = learning.simulations < CROSS_FIT_BELOW
    early = 0 if data is None else min(learning.rounds - 1, learning.simulations // (2 * pilot))
    guide, settled = None, False
    with threads(1), torch.no_grad():
        while data is not None and rounds.number < early and not settled:
            region, settled = _next_region(rounds.explore(region, pilot), model, data)
        if cross_fit and rounds.number < early:
            guide = rounds.explore(region, pilot)
        share = CROSS_FIT_CALIBRATION_SHARE if cross_fit else CALIBRATION_SHARE
        reserved = int(share * (learning.simulations - rounds.spent))
        rng = stream(rounds.seed, "region", rounds.number + 1)
        free = region.draw(rng, learning.simulations - rounds.spent - reserved)
        free = _focused(free, guide, model, data, TRAINING_WIDTH, rng)
        trained = rounds.train(region, free, FOLDS if cross_fit else 1, last=True)
        rng = stream(rounds.seed, "calibration")
        free = _focused(region.draw(rng, reserved), trained, model, data, CALIBRATION_WIDTH, rng)
        return rounds.calibrate(trained, free)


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
        self.simulated: list[tuple[Tensor, Tensor]] = []  # each round's free parameters, and its finite data

    def explore(self, region: Region, count: int) -> Estimator:
        """An early round, over the whole region."""
        free = region.draw(stream(self.seed, "region", self.number + 1), count)
        return self.train(region, free, 1, last=False)

    def train(self, region: Region, new: Tensor, members: int, last: bool) -> Estimator:
        """A round at the free parameters `new`. Its estimator is not yet calibrated."""
        self.number += 1
        self.simulated.append(self._simulate(region, new, self.number)[:2])
        rng = stream(self.seed, "estimator", self.number)
        free, x = self._within(region, rng)
        network = self._untrained(x, members, rng)
        validation_size = min(int(VALIDATION_SHARE * len(x)), MOST_VALIDATION)
        rows = torch.arange(len(x))
        folds = rows % members if members > 1 else (rows >= validation_size).long()
        epochs = self.learning.epochs if last else PILOT_EPOCHS
        progress = self.progress if last or not self.progress else None
        train_network(network, region, free.to(self.device), x, folds, epochs, rng, self._record, progress)
        # An early round keeps simulations that it trained on, to locate the data by.
        kept = rows[folds < members] if last else rows[:PILOT]
        estimator = self._estimator(network, region, free[kept], _read_by_fold(network, x[kept]), [])
        spans = ", ".join(f"{name} {low:.4g} to {high:.4g}" for name, (low, high) in estimator.ranges.items())
        logger.info("Round %d: %s simulations, with %s.", self.number, f"{len(new):,}", spans)
        return estimator

    def calibrate(self, trained: Estimator, new: Tensor) -> Estimator:
        """Regress each parameter's r, on the folds that were held out and on fresh simulations at `new`."""
        region, network = trained.region, trained.network
        assert isinstance(network, Network)
        free, x, doubts = self._simulate(region, new, 0)
        outputs, statistics = _read_by_fold(network, x)
        pairs = (free, trained.free), (outputs, trained.outputs), (statistics, trained.statistics)
        order = torch.from_numpy(stream(self.seed, "order").permutation(len(free) + len(trained.free)))
        free, outputs, statistics = (torch.cat(pair)[order] for pair in pairs)
        estimator = self._estimator(network, region, free, (outputs, statistics), doubts)
        estimates = Solutions.of(outputs, region).nearest(free)
        for parameter, column in enumerate(estimates.roots(free[:, None])[:, 0].T):
            estimator.regress(str(parameter), column)
        return estimator

    def _within(self, region: Region, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
        """The simulations of all rounds that lie in the region, shuffled."""
        free, x = (torch.cat(parts) for parts in zip(*self.simulated, strict=True))
        rows = torch.from_numpy(rng.permutation(np.flatnonzero(region.holds(free))))
        return free[rows], x[rows]

    def _untrained(self, x: Tensor, members: int, rng: np.random.Generator) -> Network:
        features = Features(self._network_kind(x, rng), x.shape[1])
        features.fit(x[-SCALING_ROWS:])
        summary = None if isinstance(self.learning.network, str) else self.learning.network
        return Network.untrained(features, len(self.model.names), members, summary, rng)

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
        self,
        network: Network,
        region: Region,
        free: Tensor,
        results: tuple[Tensor, Tensor],
        doubts: list[Doubt],
    ) -> Estimator:
        outputs, statistics = results
        record = {"network": network.name, "rounds": self.number, "simulations": self.spent}
        metadata = {
            "model": self.model.name,
            "names": list(self.model.names),
            "fingerprint": self.bank.fingerprint,
            "record": record | {"reused": self.bank.reused},
            "history": self.history,
            "doubts": [doubt.to_dict() for doubt in doubts],
        }
        return Estimator(network, region, {"free": free, "outputs": outputs, "figures": statistics}, metadata)

    def _network_kind(self, x: Tensor, rng: np.random.Generator) -> str:
        model = self.model
        if isinstance(self.learning.network, str) and self.learning.network != "auto":
            return self.learning.network
        if model.summary is not None:
            return "dense"
        if model.exchangeable or model.structure.exchangeable:
            return "set"
        if 1 < x.shape[1] <= WINDOW:  # The ranks of so few values can hide their order.
            return "dense"
        return "set" if model.exchangeable is None and not has_order(x[:PILOT], rng) else "series"


def _read_by_fold(network: Network, x: Tensor) -> tuple[Tensor, Tensor]:
    """The outputs and statistics of data (N, m), whose rows go to the members in turn, as the folds do."""
    (outputs, statistics), rows = network.read(x), torch.arange(len(x))
    return outputs[rows % len(outputs), rows], statistics


def _check_request(model: Model, learning: Learning) -> None:
    if not isinstance(model, Model) or not isinstance(learning, Learning):
        raise InputError(
            "learn needs a Model and a Learning.", "Build them with deepfid.Model and deepfid.Learning."
        )
    if obstacle := learning_obstacle(model):
        censor = "Let the simulator itself censor or round, and give the values as recorded."
        remedy = "Fix some of them." if model.censoring is None else censor
        raise ModelError(f"No estimator can be trained for {model.name}. {obstacle}", remedy)
    if not isinstance(learning.network, str) and model.summary is None:  # It fails before any simulation.
        user_summary(learning.network, model.size, stream(0, "weights"))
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
    solutions, novelty = pilot.estimate(model, data)
    unlike = bool((novelty > 1).double().mean() > UNLIKE_SHARE)
    if unlike:
        distances = torch.cdist(pilot.network.read(model.summarise(data))[1], pilot.statistics)
        draws = pilot.free[distances.topk(NEAREST, largest=False).indices]
    else:
        scores = stream(0, "moments").standard_normal((MOMENT_DRAWS // 2, len(model.names)))
        balanced = torch.from_numpy(np.concatenate([scores, -scores])).expand(len(data), -1, -1)
        draws = solutions.at(balanced, stream(0, "solutions"))
    offsets = draws - draws.mean(1, keepdim=True)
    covariance = (offsets.mT @ offsets).mean(0) / draws.shape[1]
    return pilot.region.towards(draws.mean(1), covariance, unlike)


def _focused(
    free: Tensor,
    guide: Estimator | None,
    model: Model,
    data: Tensor | None,
    width: float,
    rng: np.random.Generator,
) -> Tensor:
    """The region's draws `free` (N, p), with most moved to around the data's estimates, if there are any."""
    if guide is None or data is None:
        return free
    solutions, _ = guide.estimate(model, data)
    datasets = torch.from_numpy(rng.integers(len(data), size=len(free)))
    scores = torch.from_numpy(rng.normal(0, width, free[:, None].shape))
    near = solutions.only(datasets).at(scores, rng)[:, 0]
    moved = torch.from_numpy(rng.random(len(free)) < NEAR) & guide.region.holds(near)
    return near.where(moved[:, None], free)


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
