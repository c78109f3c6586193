"""The constrained bootstrap of r (DiCiccio, Martin and Stern, 2001).

The confidence at a trial value psi is the share of r, among data sets simulated at the best fit with psi
held, that lies above the observed r. Ties count half. The distribution of r changes slowly with psi, so it is
simulated at a few trial values and its quantiles are interpolated between them. A small pilot places them.
"""

from collections.abc import Callable
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from deepfid.base.errors import SamplingError
from deepfid.base.seeds import stream
from deepfid.calibration.confidence import Calibrated, resolved_score
from deepfid.calibration.edges import ON_EDGE, on_edge
from deepfid.calibration.guard import KEEP_FIDUCIAL, confirm
from deepfid.calibration.profile import Profile
from deepfid.calibration.roots import Observed, simulate_roots
from deepfid.generator.family_model import FamilyModel

FEWEST, MOST = 1000, 100_000  # simulations: these place a 5% tail to 0.7 and to 0.07 points
PILOT = 100  # data sets at a trial value: these give the mean of r to 0.1, enough to place the rest
PILOT_SPACING = 1.2  # in r, between the pilot's trial values
MOST_PILOTS = 9  # however long the profile
REACH = 4.2  # in standard deviations of r: the profile goes past the 99.99% interval
WIDENINGS = 4  # each moves the profile's ends by about REACH
BEYOND_RESOLVED = 0.1  # in normal scores: the curve ends clearly past all that its simulations resolve
MAIN_SCORE = 1.7  # trial values are always simulated here, by the ends of the 90% and 95% intervals
MOST_MAIN = 4  # a set in two pieces has no more ends than this
FURTHER_SCORES = (0.0, -2.6, 2.6)  # and here, if r is distributed otherwise than at those
CHANGE = 0.06  # in r; a change of this size moves a 5% tail by about 0.6 points
SETTLED = 0.05  # in r: a profile that runs on to infinity is simulated where it is this near its limit
LEVELLED = 4 * SETTLED  # the profile's nearest point may lie this far from there
TIE = 0.004  # roots this close differ by the optimiser's error alone
BLUR = 0.1  # the least spread of r, as runaway fits stop this far apart; it adds 0.5% to a spread of 1
OPEN_SCORE = 0.1  # a confidence that stops here leaves its side open at every level in use
FINER = 4  # points of the stored curve for each gap of the profile
MOST_FAILED = 0.25  # of the refits; beyond this the rest say little about the model
SCORES = np.linspace(-8, 8, 1601)  # of the confidence, at which quantiles of r are kept
CENTRAL = np.abs(SCORES) < 1.7  # where the pilot knows them


def simulations_for(draws: int) -> int:
    """The data sets to simulate at each trial value, for a fit with this many draws."""
    return min(max(draws // 2, FEWEST), MOST)


def expected_refits(simulations: int) -> int:
    return MOST_MAIN * simulations + MOST_PILOTS * PILOT


@torch.no_grad()
def calibrate(
    observed: Observed, which: int, simulations: int, seed: int, progress: Callable[[int], object] = int
) -> Calibrated:
    """The confidence curve of quantity number `which`, for the one data set in `observed`."""
    profile = Profile(observed, which)
    pilot = _pilot(profile, seed, progress)
    main = _Trials(profile, simulations, (seed, "main"), progress)
    way, roots, rough = main.way, main.roots, pilot.quantiles(main.way)[:, CENTRAL]
    main.add(main.by_the_ends(pilot.scores(way, roots)))
    scores = main.scores(way, roots)
    further = [main.nearest(way[[np.abs(scores - score).argmin()]]) for score in FURTHER_SCORES]
    knots = main.knots
    for knot in np.concatenate([main.by_the_ends(scores), *further]):
        expected = _between(way[[knot]], way[knots], rough[knots])
        if np.sqrt(np.mean((rough[knot] - expected) ** 2)) > CHANGE:
            knots = sorted([*knots, knot])
    if len(knots) > len(main.knots):
        main.add(np.setdiff1d(knots, main.knots))
    main.reach(resolved_score(simulations) + BEYOND_RESOLVED)
    way, roots = main.way, main.roots
    values, places, fine = _finer(profile.values.numpy(), way, roots)
    limits, counts = (profile.limits[0], profile.limits[1]), (simulations, main.refits, main.failed)
    model = observed.likelihood.model
    may_vanish = profile.name in model.names and model.may_vanish(profile.name, observed.draws[0, 0])
    scores = _opened(profile, main.scores(way, roots), main.scores(places, fine))
    curve = Calibrated(values, scores, limits, profile.estimate, *counts, may_vanish)
    confirm(curve, profile)
    return curve


def _opened(profile: Profile, coarse: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """One event shows no spread, so the end at which the spread grows would rest on the tail's shape."""
    model, data = profile.observed.likelihood.model, profile.observed.data[0]
    if (
        not isinstance(model, FamilyModel)
        or data.ndim == 1
        or model.family.discrete
        or model.spread not in model.names
    ):
        return scores
    if len(data) - data.isinf().sum(0).max() != 1:
        return scores
    ends = profile.fits.theta[[int(np.abs(coarse - side * MAIN_SCORE).argmin()) for side in (-1, 1)]]
    low, high = torch.as_tensor(model.family.units(*model.arguments(ends.split(1, 1)))[0]).mean(1)
    return scores.clip(-OPEN_SCORE, None) if low > high else scores.clip(None, OPEN_SCORE)


def root_quantiles(simulated: Tensor, tied: float) -> np.ndarray:
    """The r that has each of SCORES as its confidence. Ties with the observed r, `tied`, count half."""
    own = simulated[simulated.isfinite()].numpy()
    steps, counts = np.unique(np.round((tied - own) / TIE), return_counts=True)
    # The observed data set is one more of its kind, and ties with itself.
    above = (counts.cumsum() - counts / 2 + 0.5) / (len(own) + 1)
    scores = torch.special.ndtri(torch.from_numpy(above)).numpy()
    beyond = (SCORES.clip(scores[0], scores[-1]) - SCORES) * max(own.std(), 1.0)
    quantiles = np.interp(SCORES, scores, tied - TIE * steps) + beyond
    middle = quantiles[len(SCORES) // 2]
    return middle - np.sign(SCORES) * np.hypot(quantiles - middle, BLUR * SCORES)


class _Trials:
    """The distribution of r, simulated at some points of a profile: its `knots`."""

    def __init__(
        self, profile: Profile, count: int, seed: tuple[int, str], progress: Callable[[int], object]
    ) -> None:
        self.profile, self.count, self.seed, self.progress = profile, count, seed, progress
        self.pilot = seed[1] == "pilot"
        self.found: dict[int, np.ndarray] = {}
        self.refits = self.failed = 0
        self._measure()

    def _measure(self) -> None:
        self.roots = self.profile.roots.numpy()
        # Length along the profile, in r. It is finite even where psi is not.
        self.way = np.append(0, np.abs(np.diff(np.abs(self.roots))).cumsum())

    def reach(self, score: float) -> None:
        """Grow the profile out to this confidence. The pilot may have taken the tails of r as too short."""
        profile, (lowest, highest) = self.profile, self.quantiles(self.way[[0, -1]])
        needed = float(np.interp(-score, SCORES, lowest)), -float(np.interp(score, SCORES, highest))
        if not any(profile.shares[side] and abs(self.roots[-side]) < needed[side] for side in (0, 1)):
            return
        simulated = {float(profile.values[knot]): quantiles for knot, quantiles in self.found.items()}
        profile.grow(needed)
        self.found = {int(torch.searchsorted(profile.values, value)): row for value, row in simulated.items()}
        self._measure()

    @property
    def knots(self) -> list[int]:
        return sorted(self.found)

    def add(self, knots: np.ndarray) -> None:
        profile, theta = self.profile, self.profile.fits.theta[knots]
        # All knots and quantities share their noise, so that the curve is smooth.
        rng = stream(self.seed[0], "calibration", self.seed[1])
        where = profile.constraint(profile.values[knots]), theta, profile.standard_error_at(theta)
        roots, failed = simulate_roots(
            profile.observed.likelihood, *where, self.count, rng, True, self.progress
        )
        usable = failed.double().mean(1) <= MOST_FAILED
        if self.pilot and usable.any():  # It reaches far out, where a model may well have no meaning.
            knots, roots, failed = knots[usable.numpy()], roots[usable], failed[usable]
        self.refits, self.failed = self.refits + failed.numel(), self.failed + int(failed.sum())
        if self.failed > MOST_FAILED * self.refits or roots.isnan().all(1).any():
            raise SamplingError(
                f"{self.failed:,} of {self.refits:,} simulated data sets could not be refitted with "
                f"{profile.name} held.",
                "Bound the parameters to where the simulator is finite and its likelihood has a peak.",
            )
        self.found |= {
            knot: root_quantiles(own, self.roots[knot]) for knot, own in zip(knots, roots, strict=True)
        }

    def quantiles(self, places: np.ndarray) -> np.ndarray:
        return _between(places, self.way[self.knots], np.stack([self.found[knot] for knot in self.knots]))

    def scores(self, places: np.ndarray, roots: np.ndarray) -> np.ndarray:
        """The confidence, as a normal score, of each root at its place along the profile."""
        # Where the profile has levelled off, ties decide, and they move with r. So the last score stays.
        for side, knot in enumerate((self.knots[0], self.knots[-1])):
            if abs(self.way[knot] - self.way[-side]) < LEVELLED and np.isinf(self.profile.limits[side]):
                roots = np.where((places - self.way[knot]) * (side - 0.5) > 0, self.roots[knot], roots)
        pairs = zip(roots, self.quantiles(places), strict=True)
        scores = np.array([_score_of(root, quantiles) for root, quantiles in pairs])
        # An estimate on a bound cuts the tail of r short, but further out the cut moves with r itself.
        # So beyond the outer knots the score changes no faster than r does.
        for side, knot in enumerate((self.knots[0], self.knots[-1])):
            beyond = (places - self.way[knot]) * (side - 0.5) > 0
            last, room = _score_of(self.roots[knot], self.found[knot]), np.abs(roots - self.roots[knot])
            scores = np.where(beyond, scores.clip(last - room, last + room), scores)
        return scores

    def nearest(self, places: np.ndarray) -> np.ndarray:
        """The profile's points at these lengths along it."""
        margins = min(SETTLED, self.way[-1] / 4) * np.isinf(self.profile.limits)
        found = np.abs(self.way - places.clip(margins[0], self.way[-1] - margins[1])[:, None]).argmin(1)
        return np.unique(found)

    def by_the_ends(self, scores: np.ndarray) -> np.ndarray:
        """The points at which these scores cross MAIN_SCORE, or come nearest to it."""
        way, excess = self.way, np.abs(scores) - MAIN_SCORE
        gaps = np.flatnonzero(excess[:-1] * excess[1:] < 0)
        crossings = way[gaps] - excess[gaps] / np.diff(excess)[gaps] * np.diff(way)[gaps]
        places = np.append(crossings, way[[0, -1]][excess[[0, -1]] < 0])
        if not len(places):
            return self.nearest(way[[excess.argmin()]])
        return self.nearest(places[np.linspace(0, len(places) - 1, MOST_MAIN).round().astype(int)])


def _pilot(profile: Profile, seed: int, progress: Callable[[int], object]) -> _Trials:
    """Grow the profile until, by the pilot's simulations, it is past every level on both sides."""
    reach = np.array([REACH, REACH])
    for _ in range(WIDENINGS):
        profile.grow((reach[0], reach[1]))
        if len(profile.values) < 3 or not profile.roots.isfinite().all():
            raise SamplingError(
                f"The likelihood could not be maximised with {profile.name} held.",
                "Ask for more draws, and check that the quantity is defined around the estimate.",
            )
        # With few rows, the profile may lead from a peak to a higher edge.
        if on_edge(profile.observed, profile.mle)[0]:
            raise SamplingError(ON_EDGE, KEEP_FIDUCIAL)
        pilot = _Trials(profile, PILOT, (seed, "pilot"), progress)
        length = pilot.way[-1]
        pilot.add(pilot.nearest(np.linspace(0, length, min(int(length / PILOT_SPACING) + 2, MOST_PILOTS))))
        ends = pilot.quantiles(pilot.way[[0, -1]])[:, CENTRAL]
        centre, spread = ends.mean(1) * [1, -1], ends.std(1) / SCORES[CENTRAL].std()
        short = centre + (REACH - 1) * spread > np.abs(pilot.roots[[0, -1]])
        if not (short & (np.array(profile.shares) > 0)).any():
            break
        reach = np.maximum(reach, centre + REACH * spread + 1)
    return pilot


def _score_of(root: float, quantiles: np.ndarray) -> float:
    return float(np.interp(-root, -quantiles, SCORES))


def _between(places: np.ndarray, known: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """`rows`, one for each of the `known` places, interpolated to other places."""
    return np.stack([np.interp(places, known, weights) for weights in np.eye(len(known))], 1) @ rows


def _finer(values: np.ndarray, way: np.ndarray, roots: np.ndarray) -> tuple[np.ndarray, ...]:
    """The three on a finer grid. Where r changes sign but not through zero, it jumps halfway between."""
    points, parts = np.column_stack([values, way, roots]), []
    for left, right in pairwise(points):
        middle = (left[:2] + right[:2]) / 2
        jump = np.array([left, [*middle, left[2]], [*middle, right[2]]])
        parts.append(jump if left[2] * right[2] < 0 else np.linspace(left, right, FINER + 1)[:-1])
    return tuple(np.concatenate([*parts, points[-1:]]).T)
