"""Run a batch of Markov chains until each data set has enough effective draws, or its budget is spent.

A data set leaves the batch as soon as it is done, so a hard one does not hold up the others. The effective
size is the least over the parameters, for their centres and for their spreads, and it counts disagreement
between chains against itself.
"""

import math
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from torch import Tensor

from deepfid.base.doubts import Doubt
from deepfid.base.errors import SamplingError
from deepfid.base.progress import progress_bar
from deepfid.methods.diagnostics import chain_ess, rhat
from deepfid.methods.sampler import Draws
from deepfid.methods.settings import Settings

RHAT = 1.05
HOPELESS = 1.6
# Thinning a chain to `draws` rows loses a little, which this margin makes up.
MARGIN = 1.5
SHORTEST = 30
# With fewer effective draws than this for each chain, the chains have not even met.
LEAST_PER_CHAIN = 1.5


class Chains(Protocol):
    """C chains for each of D data sets."""

    def advance(self, rng: np.random.Generator) -> dict[str, Tensor]:
        """Make one transition. Returns "theta" (D, C, p) and any records (D, C) of what happened."""

    def keep(self, rows: list[int]) -> None:
        """Drop every data set but these."""


@dataclass(frozen=True)
class Run:
    """One data set's traces, (C, T, ...) each."""

    traces: dict[str, np.ndarray]
    ess: float
    rhat: float

    def mean(self, name: str) -> float:
        return float(self.traces[name].mean())

    def thinned(self, name: str, count: int) -> np.ndarray:
        """At most `count` values of a trace, evenly spread over chains and time."""
        return (
            _spaced(self.traces[name], count).swapaxes(0, 1).reshape(-1, *self.traces[name].shape[2:])[:count]
        )

    def draws(self, count: int, diagnostics: dict[str, Any], doubts: list[Doubt], cure: str) -> Draws:
        """The outcome, with the effective size of the rows handed back. `cure` is for a failure."""
        chains, length, parameters = self.traces["theta"].shape
        if not self.ess >= min(LEAST_PER_CHAIN * chains, count / 2):
            return Draws.failed(
                parameters,
                SamplingError(
                    f"The {chains} chains did not mix in {length:,} transitions (R-hat {self.rhat:.2f}).",
                    cure,
                ),
            )
        values = self.thinned("theta", count)
        kept = _spaced(self.traces["theta"], count)
        ess = min(self.ess, len(values), _judge(kept)[0] if kept.shape[1] >= 8 else math.inf)
        if self.rhat > RHAT:
            message = f"The chains disagree (R-hat {self.rhat:.2f}), so the intervals may be wrong."
            remedy = (
                "Ask for more draws. If it persists, look at the draws for several solutions or a long ridge."
            )
            doubts = [Doubt("unmixed", message, remedy), *doubts]
        if ess < count / 2:
            message = f"{chains * length:,} transitions gave only {ess:,.0f} of {count:,} effective draws."
            doubts = [
                *doubts,
                Doubt("few-draws", message, "Raise max_proposals, which counts the transitions."),
            ]
        summary = {"ess": ess, "rhat": self.rhat, "chains": chains, "proposals": chains * length}
        return Draws(values, summary | {"acceptance": self.mean("acceptance")} | diagnostics, doubts)


def chain_count(settings: Settings) -> int:
    """As many chains as leaves each about 40 effective draws: with fewer, R-hat is high by chance."""
    return settings.chains or min(max(settings.draws // 32, 6), 64)


def run_chains(
    chains: Chains, datasets: int, settings: Settings, longest: int, rng: np.random.Generator
) -> list[Run]:
    """Advance until done, or for `longest` transitions."""
    wanted = MARGIN * settings.draws
    active, runs = list(range(datasets)), dict[int, Run]()
    length, block = 0, min(max(SHORTEST, math.ceil(wanted / chain_count(settings))), longest)
    traces: dict[str, np.ndarray] = {}
    with progress_bar(datasets * settings.draws, "effective draws", settings.progress) as bar:
        shown = 0
        while active:
            records = [chains.advance(rng) for _ in range(block)]
            for name in records[0]:
                new = np.stack([record[name].cpu().numpy() for record in records], axis=2)
                traces[name] = np.concatenate([traces[name], new], axis=2) if length else new
            length += block
            for row, dataset in enumerate(active):
                own = {name: trace[row].copy() for name, trace in traces.items()}
                runs[dataset] = Run(own, *_judge(own["theta"]))
            going = [
                row
                for row, dataset in enumerate(active)
                if not _over(runs[dataset], wanted, length / longest)
            ]
            going = going if length < longest else []
            active, traces = (
                [active[row] for row in going],
                {name: trace[going] for name, trace in traces.items()},
            )
            chains.keep(going)
            block = min(max(length // 5, 10), longest - length)
            reached = sum(int(min(run.ess / MARGIN, settings.draws)) for run in runs.values())
            bar.update(max(reached - shown, 0))
            shown = max(reached, shown)
    return [runs[dataset] for dataset in range(datasets)]


def _over(run: Run, wanted: float, spent: float) -> bool:
    """Whether a run has enough, or has spent a fair share of its budget with the chains still far apart."""
    return (run.ess >= wanted and run.rhat <= RHAT) or (spent >= 0.25 and run.rhat > HOPELESS)


def _spaced(trace: np.ndarray, count: int) -> np.ndarray:
    chains, length = trace.shape[:2]
    return trace[:, np.linspace(0, length - 1, min(math.ceil(count / chains), length)).round().astype(int)]


def _judge(theta: np.ndarray) -> tuple[float, float]:
    """The least effective size and the largest R-hat of (C, T, p) draws."""
    centres = np.moveaxis(theta, -1, 0)
    both = np.concatenate([centres, np.abs(centres - np.median(centres, axis=(1, 2), keepdims=True))])
    return float(np.nan_to_num(chain_ess(both)).min()), float(np.nan_to_num(rhat(both), nan=np.inf).max())
