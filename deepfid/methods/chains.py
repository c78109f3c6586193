"""Run Markov chains until each data set has ESS >= MARGIN * draws and R-hat <= RHAT, or its budget is spent.

A data set leaves the batch as soon as it is done, so a hard one does not hold up the others. The effective
size is the least over the parameters, for both their location and their spread. Disagreement between chains
lowers it.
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

RHAT = 1.05  # the customary limit, above which chains are taken to disagree
HOPELESS, FAIR_TRIAL = 1.6, 0.25  # an R-hat this high after this share of the budget ends the run early
MARGIN = 1.5  # thinning a chain to `draws` rows loses a little, which this makes up
SHORTEST = 30  # transitions before the first convergence check; fewer say little about autocorrelation
LEAST_PER_CHAIN = 1.5  # effective draws for each chain; with fewer, the chains have not mixed at all
FEWEST_TRANSITIONS = 8  # shorter split chains give no usable effective size
DRAWS_PER_CHAIN = 32  # with fewer, R-hat is high by chance
FEWEST_CHAINS, MOST_CHAINS = 6, 64  # enough to compare, and not so many that warming up is most of the work
LEAST_DRAWS = 20  # budgeted for each chain, as mixing takes no less time when few draws are wanted
BLOCK_DIVISOR, SHORTEST_BLOCK = 5, 10  # a run grows by a fifth between checks, so it overshoots little


class Chains(Protocol):
    """C chains for each of D data sets."""

    def advance(self, rng: np.random.Generator) -> dict[str, Tensor]:
        """Make one transition. Returns "theta" (D, C, p) and any records (D, C) of what happened."""

    def keep(self, rows: list[int]) -> None:
        """Drop every data set but these."""


@dataclass(frozen=True)
class Traces:
    """One data set's traces, (C, T, ...) each."""

    traces: dict[str, np.ndarray]
    ess: float
    rhat: float

    def mean(self, name: str) -> float:
        return float(self.traces[name].mean())

    def thinned(self, name: str, count: int) -> np.ndarray:
        """At most `count` values of a trace, evenly spread over chains and time."""
        trace = self.traces[name]
        return _evenly_spaced(trace, count).swapaxes(0, 1).reshape(-1, *trace.shape[2:])[:count]

    def draws(self, count: int, diagnostics: dict[str, Any], doubts: list[Doubt], if_failed: str) -> Draws:
        """The thinned draws and their effective size. `if_failed` is the remedy if the chains did not mix."""
        chains, length, parameters = self.traces["theta"].shape
        if not self.ess >= min(LEAST_PER_CHAIN * chains, count / 2):
            cause = f"The {chains} chains did not mix in {length:,} transitions (R-hat {self.rhat:.2f})."
            return Draws.failed(parameters, SamplingError(cause, if_failed))
        values = self.thinned("theta", count)
        kept = _evenly_spaced(self.traces["theta"], count)
        thinned_ess = _ess_and_rhat(kept)[0] if kept.shape[1] >= FEWEST_TRANSITIONS else math.inf
        ess = min(self.ess, len(values), thinned_ess)
        if self.rhat > RHAT:
            message = f"The chains disagree (R-hat {self.rhat:.2f}), so the intervals may be wrong."
            remedy = (
                "Ask for more draws. If it persists, look at the draws for several solutions or a long ridge."
            )
            doubts = [Doubt("unmixed", message, remedy), *doubts]
        if ess < count / 2:
            message = f"{chains * length:,} transitions gave only {ess:,.0f} of {count:,} effective draws."
            remedy = "Raise max_proposals, which counts the transitions."
            doubts = [*doubts, Doubt("few-draws", message, remedy)]
        summary = {"ess": ess, "rhat": self.rhat, "chains": chains, "proposals": chains * length}
        return Draws(values, summary | {"acceptance": self.mean("acceptance")} | diagnostics, doubts)


def chain_count(settings: Settings) -> int:
    return settings.chains or min(max(settings.draws // DRAWS_PER_CHAIN, FEWEST_CHAINS), MOST_CHAINS)


def longest_chain(settings: Settings, per_draw: int) -> int:
    """The most transitions of one chain. `max_proposals` counts those of all chains."""
    count = chain_count(settings)
    if settings.max_proposals:
        return max(settings.max_proposals // count, FEWEST_TRANSITIONS)
    return per_draw * max(settings.draws // count, LEAST_DRAWS)


def run_chains(
    chains: Chains, datasets: int, settings: Settings, longest: int, rng: np.random.Generator
) -> list[Traces]:
    """Advance until done, or for `longest` transitions."""
    wanted = MARGIN * settings.draws
    active, runs = list(range(datasets)), dict[int, Traces]()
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
                history = {name: trace[row].copy() for name, trace in traces.items()}
                runs[dataset] = Traces(history, *_ess_and_rhat(history["theta"]))
            spent = length / longest
            kept = [row for row, index in enumerate(active) if not _should_stop(runs[index], wanted, spent)]
            active = [active[row] for row in kept]
            traces = {name: trace[kept] for name, trace in traces.items()}
            chains.keep(kept)
            block = min(max(length // BLOCK_DIVISOR, SHORTEST_BLOCK), longest - length)
            reached = sum(int(min(run.ess / MARGIN, settings.draws)) for run in runs.values())
            bar.update(max(reached - shown, 0))
            shown = max(reached, shown)
    return [runs[dataset] for dataset in range(datasets)]


def _should_stop(run: Traces, wanted: float, spent: float) -> bool:
    """Whether a run has converged, spent its budget, or spent part of it with the chains far apart."""
    return (
        spent >= 1
        or (run.ess >= wanted and run.rhat <= RHAT)
        or (spent >= FAIR_TRIAL and run.rhat > HOPELESS)
    )


def _evenly_spaced(trace: np.ndarray, count: int) -> np.ndarray:
    chains, length = trace.shape[:2]
    return trace[:, np.linspace(0, length - 1, min(math.ceil(count / chains), length)).round().astype(int)]


def _ess_and_rhat(theta: np.ndarray) -> tuple[float, float]:
    """The least effective size and the largest R-hat of (C, T, p) draws."""
    chains = np.moveaxis(theta, -1, 0)
    folded = np.abs(chains - np.median(chains, axis=(1, 2), keepdims=True))
    both = np.concatenate([chains, folded])
    return float(np.nan_to_num(chain_ess(both)).min()), float(np.nan_to_num(rhat(both), nan=np.inf).max())
