"""The budget and the schedule of a learned estimator, checked when they are made."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from deepfid.base.errors import InputError, suggest
from deepfid.base.limits import whole_number
from deepfid.base.workers import Workers, check_workers
from deepfid.fae.networks.user import NetworkClass, check_class
from deepfid.fae.settings import Training

NETWORKS = ("auto", "set", "series", "dense")
FEWEST_SIMULATIONS = 2000  # these leave a few hundred to calibrate with, and so some twenty in a 5% tail


@dataclass(frozen=True)
class Learning:
    """How to train the estimator of a simulator with no likelihood.

    Attributes:
        simulations: the budget of data sets, for all rounds and the calibration together.
        rounds: the most rounds. All but the last only move and narrow the range that is simulated.
        ranges: `{name: (low, high)}`, outside which nothing is simulated. They are not bounds: an interval
            that reaches one is left open.
        network: "set" ignores the order of the observations, "series" reads neighbours together, and
            "dense" reads each value as a thing of its own. "auto" takes "dense" for a model's `summary`
            or for two or three values, and else "set" unless the simulations show an order. Or give your
            own `nn.Module` class, `Summary(observations=m, features=k)`, or a `functools.partial` of it.
            Its `forward(x)` takes standardised data (N, m) to (N, k).
        epochs: passes over the simulations in the final training.
        seed: for the simulations and the training; by default that of the fit or the study.
        workers: a number of local processes, a Dask client or a scheduler's address, to run the simulator.
            It does not change the result.
        store: a folder in which simulations are kept, and from which they are reused.

    Examples:
        >>> deepfid.Learning(simulations=5000, ranges={"rate": (0.1, 2)}).rounds
        11
    """

    simulations: int = 30_000
    rounds: int = 11
    ranges: Mapping[str, Sequence[float]] | None = None
    network: str | NetworkClass = "auto"
    epochs: int = 30
    seed: int | None = None
    workers: Workers = 1
    store: str | Path | None = None

    def __post_init__(self) -> None:
        if isinstance(self.simulations, float) and self.simulations % 1 == 0:
            object.__setattr__(self, "simulations", int(self.simulations))  # 1e5 is a float
        whole_number("simulations", self.simulations, FEWEST_SIMULATIONS, 10_000_000)
        whole_number("rounds", self.rounds, 1, 100)
        whole_number("epochs", self.epochs, 1, 10_000)
        if self.seed is not None:
            whole_number("The learning's seed", self.seed, 0, 2**63 - 1)
        if not isinstance(self.network, str):
            check_class("network", self.network)
        elif self.network not in NETWORKS:
            raise InputError(f"There is no network {self.network!r}.", suggest(self.network, NETWORKS))
        if not isinstance(self.store, str | Path | None):
            raise InputError(f"store is {self.store!r}.", "Give the path of a folder.")
        check_workers(self.workers)
        Training(ranges=self.ranges)

    def seeded(self, seed: int) -> "Learning":
        """These settings, with `seed` unless they have their own."""
        return replace(self, seed=seed) if self.seed is None else self
