"""Each interval gets the cheapest pivot that is right for it: the fiducial draws, r*, or the bootstrap."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from deepfid.base.errors import ModelError, SamplingError
from deepfid.formula.terms.coding import INTERCEPT
from deepfid.intervals import pivots
from deepfid.intervals.asymptotic import canonical, curves, modified_root
from deepfid.intervals.asymptotic.curves import Approximation
from deepfid.intervals.asymptotic.modified_root import ModifiedRoot
from deepfid.intervals.asymptotic.screen import screen
from deepfid.intervals.bootstrap import expected_refits, simulations_for
from deepfid.intervals.confidence import Calibrated
from deepfid.intervals.evidence import (
    COSTLY,
    FLAT,
    LONGEST,
    THIN,
    Evidence,
    is_curved,
    is_thin,
    obstacles,
)
from deepfid.intervals.guard import KEEP_FIDUCIAL
from deepfid.intervals.observed import Observed
from deepfid.likelihood.cost import seconds
from deepfid.methods.sampler import FEWEST_DRAWS
from deepfid.methods.settings import Calibrate, Settings

BUDGET, USUAL_DRAWS = 8.0, 4000  # seconds of simulation under "auto"; more draws get more in proportion
FEWEST_SIMULATIONS = 800  # to keep within that budget; four of them lie beyond an end at 99%
UNNOTICED, MOST_SURPLUS = 1.0, 4  # a bootstrap of fewer seconds is enlarged by up to this, for steadier ends
LEEWAY = 1.2  # on the budget, for the part of a bootstrap that does not shrink with its simulations
QUICK = 3.0  # seconds; where r* takes longer, discrete data are first screened by r alone
# r* is trusted while its correction, in normal scores, is below these: for continuous data, and for the rest.
LARGEST_CORRECTION, LARGEST_COARSENED = 1.0, 0.6
LARGEST_SKEWNESS = 0.25  # of the part that is due to little information, and not to nuisance parameters
FEW_EVENTS = 0.09  # that part for a count under five, whose steps r* smooths over and the bootstrap keeps
FEW_EVENTS_AT_CENTRE = 1 / (6 * 5**0.5)  # the same at the estimate
ROUGHEST = 0.05  # a correction that bends by more than this does not change slowly, as the theory has it
NEAR_ZERO = 2.5  # standard errors; a spread that may vanish and is estimated this near to 0 is not regular


@dataclass(frozen=True)
class Choice:
    """The arrays are (D, W), for D data sets and the W quantities wanted."""

    pivots: np.ndarray  # each a `Pivot`, or None where the fiducial interval stands
    obstacles: np.ndarray  # why an interval that is in doubt has no pivot; else empty text
    unreliable: np.ndarray  # where r* stands only because the bootstrap would take too long
    forced: np.ndarray  # (W,): where it is an error to have no pivot
    simulations: np.ndarray  # (D,): for each trial value of a bootstrap

    @classmethod
    def empty(cls, evidence: Evidence, forced: np.ndarray) -> "Choice":
        datasets, count, _ = evidence.draws.shape
        nothing, no_text = (np.full((datasets, len(forced)), fill, dtype=object) for fill in (None, ""))
        return cls(
            nothing, no_text, np.zeros(nothing.shape, bool), forced, np.full(datasets, simulations_for(count))
        )


@torch.no_grad()
def choose(evidence: Evidence, wanted: list[int], settings: Settings) -> Choice:
    names = [evidence.quantities.names[which] for which in wanted]
    if (estimator := settings.estimator) is not None:
        choice = Choice.empty(evidence, np.zeros(len(wanted), bool))
        solutions = estimator.estimate(evidence.batch.model, evidence.batch.data)[0]
        choice.obstacles[:] = FLAT
        _assign(choice, pivots.learned(estimator, evidence.quantities, wanted, solutions), wanted)
        return choice
    choice = Choice.empty(evidence, np.array([is_forced(settings.calibrate, name) for name in names]))
    if choice.forced.any():
        observed = _required(evidence)
        choice.obstacles[:, choice.forced] = obstacles(observed, wanted)[:, choice.forced]
        choice.pivots[choice.forced & (choice.obstacles == "")] = pivots.Bootstrap(observed)
    # Parameters may have exact intervals. Too few draws place no end, and are warned of.
    is_exact = all(draws.exact for draws in evidence.drawn) & (np.array(wanted) < evidence.draws.shape[2])
    open_cases = np.broadcast_to(~choice.forced & ~is_exact, choice.pivots.shape)
    if not open_cases.any() or evidence.draws.shape[1] < FEWEST_DRAWS:
        return choice
    if evidence.observed is None:
        choice.obstacles[open_cases & is_curved(evidence, wanted)] = evidence.obstacle
    else:
        _Auto(evidence, evidence.observed, wanted, choice).settle(open_cases)
    return choice


def is_forced(calibrate: Calibrate, name: str) -> bool:
    """Whether the user asked to simulate for this quantity. An indexed name stands for all its levels."""
    if isinstance(calibrate, bool | str):
        return calibrate is True
    return name in calibrate or name.partition("[")[0] in calibrate


def by_priority(names: Sequence[str]) -> np.ndarray:
    """The order in which quantities get the budget. Those of many levels come late, and an intercept last."""
    stems = [name.partition("[")[0] for name in names]
    levels = Counter(stems)
    return np.argsort([np.inf if stem == INTERCEPT else levels[stem] for stem in stems], kind="stable")


def cannot_calibrate(name: str, obstacle: str) -> ModelError:
    return ModelError(f"{name} cannot be calibrated. {obstacle}", KEEP_FIDUCIAL)


def _required(evidence: Evidence) -> Observed:
    name = evidence.batch.model.name
    if evidence.observed is None:
        raise cannot_calibrate(name, evidence.obstacle)
    if is_thin(evidence.draws).all():
        raise ModelError(f"{name} cannot be calibrated. {THIN}", "Centre the predictor.")
    return evidence.observed


def _assign(choice: Choice, pivot: pivots.Tabulated, wanted: list[int]) -> None:
    for row, which in pivot.curves:
        choice.pivots[row, wanted.index(which)], choice.obstacles[row, wanted.index(which)] = pivot, ""


class _Auto:
    """What `calibrate="auto"` does with a likelihood. Each mask is (D, W), and picks intervals."""

    def __init__(self, evidence: Evidence, observed: Observed, wanted: list[int], choice: Choice) -> None:
        self.evidence, self.observed, self.wanted, self.choice = evidence, observed, wanted, choice
        self.likelihood = likelihood = observed.likelihood
        self.point_seconds = seconds(likelihood, expansions=modified_root.expansions(likelihood))
        self.budget = BUDGET * max(evidence.draws.shape[1] / USUAL_DRAWS, 1)
        self.approximations: dict[tuple[int, int], Approximation] = {}  # by row and column
        self.is_smooth = likelihood.smooth or (likelihood.coarsened and not likelihood.model.noise.has_kink)

    @cached_property
    def root(self) -> ModifiedRoot:
        return ModifiedRoot(self.observed)

    @cached_property
    def vanishing(self) -> list[bool]:
        """For each parameter, whether it is a spread for which zero is an ordinary answer."""
        model = self.likelihood.model
        return [model.may_vanish(name, self.observed.draws[0, 0]) for name in model.names]

    def settle(self, cases: np.ndarray) -> None:
        choice, reasons = self.choice, obstacles(self.observed, self.wanted)
        doubted = self._in_doubt(cases, reasons == "")
        choice.obstacles[doubted] = reasons[doubted]
        doubted &= reasons == ""
        if not doubted.any():
            return
        near_zero = self._has_spread_near_zero()[:, None]
        self.approximations = self._approximations(doubted & ~near_zero)
        for (row, column), approximation in self.approximations.items():
            has_few_events = self._has_few_events(column, approximation)
            doubted[row, column] = has_few_events or not self._is_reliable(approximation)
        simulated = self._within_budget(doubted, near_zero[:, 0])
        choice.pivots[simulated] = pivots.Rationed(self.observed, LEEWAY * self.budget, self._past_budget)
        left = doubted & ~simulated
        choice.obstacles[left] = COSTLY
        self.approximations |= self._approximations(left & near_zero)
        standing = {
            (row, self.wanted[column]): curve
            for row, column in self.approximations
            if not simulated[row, column] and (curve := self._standing(row, column))
        }
        _assign(choice, pivots.Tabulated(self.observed.quantities, standing), self.wanted)

    def _standing(self, row: int, column: int) -> Calibrated | None:
        """The curve by r* of an interval that is not simulated, if it reaches far enough."""
        approximation = self.approximations.get((row, column))
        if approximation is None or approximation.reach < curves.USABLE:
            return None
        self.choice.unreliable[row, column] = not self._is_reliable(approximation)
        return approximation.curve

    def _past_budget(self, row: int, which: int) -> Calibrated:
        """For a bootstrap that turns out to cost more than was planned."""
        column, case = self.wanted.index(which), np.zeros(self.choice.pivots.shape, bool)
        case[row, column] = self._has_spread_near_zero()[row]  # Else r* has been tried.
        self.approximations |= self._approximations(case)
        if (curve := self._standing(row, column)) is None:
            raise SamplingError(COSTLY, KEEP_FIDUCIAL)
        return curve

    def _in_doubt(self, cases: np.ndarray, can_be_held: np.ndarray) -> np.ndarray:
        """Counted and censored data are always in doubt, unless they are so many that r can clear them."""
        likelihood, count = self.likelihood, int(cases.sum(1).max())
        if likelihood.coarsened and curves.POINTS * count * self.point_seconds <= QUICK:
            return cases.copy()
        by_root = likelihood.smooth and 2 * count * self.point_seconds <= LONGEST
        by_r_alone = seconds(likelihood, expansions=2 * count * modified_root.CLIMB_EXPANSIONS) <= LONGEST
        screened = cases & can_be_held & (by_root or (likelihood.coarsened and by_r_alone))
        doubted = cases & ~screened
        if doubted.any():
            doubted &= is_curved(self.evidence, self.wanted)
        if screened.any():
            rows, which = self._pairs(screened)
            effective = torch.tensor([draws.effective for draws in self.evidence.drawn], dtype=torch.float64)
            doubted[screened] = screen(
                self.observed, self.root if by_root else None, rows, which, effective[rows]
            )
        return doubted

    def _has_spread_near_zero(self) -> np.ndarray:
        """(D,)"""
        observed = self.observed
        return (observed.mle.theta < NEAR_ZERO * observed.standard_error)[:, self.vanishing].any(1).numpy()

    def _approximations(self, cases: np.ndarray) -> dict[tuple[int, int], Approximation]:
        """By row and column, for as many of these intervals as can be afforded."""
        cases = cases & ~self.observed.refuted.numpy()[:, None]
        cases = self._first(cases, np.full(len(cases), LONGEST / (curves.POINTS * self.point_seconds)))
        if not (self.is_smooth and cases.any()):
            return {}
        places = zip(*(index.tolist() for index in cases.nonzero()), strict=True)
        each = zip(places, curves.approximations(self.root, *self._pairs(cases)), strict=True)
        return {place: approximation for place, approximation in each if approximation is not None}

    def _is_reliable(self, approximation: Approximation) -> bool:
        largest = LARGEST_COARSENED if self.likelihood.coarsened else LARGEST_CORRECTION
        is_regular = approximation.reach >= curves.JUDGED and approximation.roughness < ROUGHEST
        return is_regular and approximation.correction < largest and approximation.skewness < LARGEST_SKEWNESS

    def _has_few_events(self, column: int, approximation: Approximation) -> bool:
        which = self.wanted[column]
        # A spread is estimated from squares of counts, which are too many to show steps.
        is_spread = which < len(self.vanishing) and self.vanishing[which]
        if is_spread or not self.likelihood.model.structure.discrete:
            return False
        if canonical.has_independent_rows(self.likelihood):
            return approximation.skewness > FEW_EVENTS
        # Random effects lengthen both tails however many the events, so only the centre shows their number.
        return approximation.central_skewness > FEW_EVENTS_AT_CENTRE

    def _within_budget(self, cases: np.ndarray, near_zero: np.ndarray) -> np.ndarray:
        """Those to simulate. Fewer simulations for all come before leaving any out.

        With a spread near zero r has long tails, so chance moves the ends most. There a quick one gets more.
        """
        budget, simulations, counts = self.budget, self.choice.simulations, cases.sum(1)

        def each_costs(count: int) -> float:
            return seconds(self.likelihood, refits=expected_refits(count))

        for row in np.flatnonzero(counts * (not self.choice.forced.any())):
            cost = counts[row] * each_costs(int(simulations[row]))
            surplus = np.clip(UNNOTICED / (cost * len(cases)), 1, MOST_SURPLUS if near_zero[row] else 1)
            simulations[row] = max(min(budget / cost, surplus) * simulations[row], FEWEST_SIMULATIONS)
        affordable = [LEEWAY * budget / each_costs(int(count)) for count in simulations]
        return self._first(cases, np.array(affordable))

    def _first(self, cases: np.ndarray, most: np.ndarray) -> np.ndarray:
        """At most so many (D,) in each data set."""
        order = by_priority([self.observed.quantities.names[which] for which in self.wanted])
        ranks = cases[:, order].cumsum(1)[:, order.argsort()]
        return cases & (ranks <= most[:, None])

    def _pairs(self, cases: np.ndarray) -> tuple[Tensor, Tensor]:
        """The data set and the quantity of each."""
        rows, columns = cases.nonzero()
        return torch.from_numpy(rows), torch.tensor(self.wanted)[columns]
