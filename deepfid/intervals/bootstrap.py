"""The constrained bootstrap of r (DiCiccio, Martin and Stern, 2001).

The confidence at a trial value psi is the share of r, among data sets simulated at the best fit with psi
held, that lies above the observed r. Ties count half. The distribution of r changes slowly with psi, so it is
simulated at a few trial values and its quantiles are interpolated between them. A small pilot places them.
It also shows which tail of r matters at each, and how well the control of `roots.py` foretells r there.
"""

from collections.abc import Callable
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from deepfid.base.errors import SamplingError
from deepfid.base.seeds import stream
from deepfid.intervals.confidence import NORMAL, Calibrated, resolved_score
from deepfid.intervals.edges import ON_EDGE, on_edge
from deepfid.intervals.guard import KEEP_FIDUCIAL, confirm
from deepfid.intervals.observed import Observed
from deepfid.intervals.profile import Profile
from deepfid.intervals.refitting import Refits
from deepfid.intervals.roots import Thinning, simulate_roots, with_visible_spreads
from deepfid.models.family_model import FamilyModel

FEWEST, MOST = 1000, 100_000  # simulations: these place a 5% tail to 0.7 and to 0.07 points
PILOT_SHARE, PILOT_LIMITS = 1 / 16, (40, 100)  # of the simulations: these give the mean of r to 0.16 to 0.1
PILOT_SPACING = 1.2  # in r, between the pilot's trial values
MOST_PILOTS = 9  # however long the profile
REACH = 4.2  # in standard deviations of r: the profile goes past the 99.99% interval
WIDENINGS = 4  # each moves the profile's ends by about REACH
BEYOND_RESOLVED = 0.1  # in normal scores: the curve ends clearly past all that its simulations resolve
MAIN_SCORE = 1.7  # trial values are always simulated here, by the ends of the 90% and 95% intervals
MOST_MAIN = 4  # a set in two pieces has no more ends than this
FURTHER_SCORES = (0.0, -2.6, 2.6)  # and here, if r is distributed otherwise than at those
CHANGE = 0.6  # in the pilot's standard errors of the mean of r; at 100, a 5% tail moves by 0.6 points
IN_TAIL = 1.0  # beyond this normal score a trial value serves the ends, and its tail of r is refitted in full
CONTROL_ERRORS = 1.5  # that tail starts so many of the control's errors further in, to leave few of it out
CENTRAL_VARIANCE = 1.25  # thinning may add this multiple to the variance of the median of r
LEAST_RATE = 1 / 6  # of thinning; the control itself costs a tenth of a refit
USUAL_REFITS = 2.0  # for each simulation, over all trial values
LONGEST_STEP = 1.0  # in r; a longer step is a jump, as where the fits lose their digits far out
SETTLED = 0.05  # in r: a profile that runs on to infinity is simulated where it is this near its limit
LEVELLED = 4 * SETTLED  # the profile's nearest point may lie this far from there
TIE = 0.004  # roots this close differ by the optimiser's error alone
BLUR = 0.1  # the least spread of r, as runaway fits stop this far apart; it adds 0.5% to a spread of 1
OPEN_SCORE = 0.1  # a confidence that stops here leaves its side open at every level in use
FINER = 4  # points of the stored curve for each gap of the profile
MOST_FAILED = 0.25  # of the refits; beyond this the rest say little about the model
UNFITTED = "Too many of its simulated data sets could not be refitted."
SCORES = np.linspace(-8, 8, 1601)  # of the confidence, at which quantiles of r are kept
CENTRAL = np.abs(SCORES) < 1.7  # where the pilot knows them


def simulations_for(draws: int) -> int:
    """The data sets to simulate at each trial value, for a fit with this many draws."""
    return min(max(draws // 2, FEWEST), MOST)


def expected_refits(simulations: int) -> int:
    """For one quantity, on average. Where the control is poor, it may be twice as many."""
    return round(USUAL_REFITS * simulations) + MOST_PILOTS * _pilot_size(simulations)


def _pilot_size(simulations: int) -> int:
    return int(np.clip(PILOT_SHARE * simulations, *PILOT_LIMITS))


@torch.no_grad()
def calibrate(
    observed: Observed, which: int, simulations: int, seed: int, progress: Callable[[int], object] = int
) -> Calibrated:
    """The confidence curve of quantity number `which`, for the one data set in `observed`."""
    profile = Profile(observed, which)
    pilot = _pilot(profile, _pilot_size(simulations), seed, progress)
    main = _RootDistribution(profile, simulations, seed, progress, pilot)
    _place_knots(main, pilot)
    main.reach(resolved_score(simulations) + BEYOND_RESOLVED)
    values, places, roots = _finer(profile.values.numpy(), main.arc_length, main.roots)
    at_profile_points = main.scores(main.arc_length, main.roots)
    curve = Calibrated(
        values,
        scores=_opened(profile, at_profile_points, main.scores(places, roots)),
        limits=(profile.limits[0], profile.limits[1]),
        estimate=profile.estimate,
        simulations=simulations,
        refits=main.refits,
        failed=main.failed,
        may_vanish=_vanishes_with_a_spread(profile),
    )
    confirm(curve, profile)
    return curve


def _place_knots(main: "_RootDistribution", pilot: "_RootDistribution") -> None:
    """Simulate by the ends, and at further points where the pilot shows that interpolation would err."""
    places, roots = main.arc_length, main.roots
    scores, pilot_quantiles = pilot.scores(places, roots), pilot.quantiles(places)[:, CENTRAL]

    def with_needed(knots: list[int], candidates: np.ndarray) -> list[int]:
        for candidate in candidates:
            interpolated = _between(places[[candidate]], places[knots], pilot_quantiles[knots])
            if np.sqrt(np.mean((pilot_quantiles[candidate] - interpolated) ** 2)) > CHANGE / pilot.count**0.5:
                knots = sorted([*knots, candidate])
        return knots

    further = [main.nearest(places[[np.abs(scores - score).argmin()]]) for score in FURTHER_SCORES]
    main.add(np.array(with_needed(list(main.by_the_ends(scores)), np.concatenate(further))))
    # The ends may turn out to lie far from where the pilot put them.
    knots = with_needed(main.knots, main.by_the_ends(main.scores(places, roots)))
    if len(knots) > len(main.knots):
        main.add(np.setdiff1d(knots, main.knots))


def _vanishes_with_a_spread(profile: Profile) -> bool:
    """Whether the quantity is a spread that may vanish, or is zero with one, as a share of variance is."""
    observed, model = profile.observed, profile.observed.likelihood.model
    typical = observed.draws[0, 0]
    spreads = torch.tensor([model.may_vanish(name, typical) for name in model.names])
    if profile.which < len(spreads):
        return bool(spreads[profile.which])
    if profile.limits[0] != 0 or not spreads.any():
        return False
    each_at_zero = (typical * (1 - torch.eye(len(spreads))))[spreads]
    return bool((observed.quantities.table(each_at_zero, profile.which + 1)[:, -1] == 0).any())


def _opened(profile: Profile, coarse: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """One event shows no spread, so the end at which the spread grows would rest on the tail's shape."""
    model, data = profile.observed.likelihood.model, profile.observed.data[0]
    if not isinstance(model, FamilyModel) or model.family.discrete or model.spread not in model.names:
        return scores
    is_censored = data.ndim == 2
    if not is_censored or len(data) - data.isinf().sum(0).max() != 1:
        return scores
    ends = profile.fits.theta[[int(np.abs(coarse - side * MAIN_SCORE).argmin()) for side in (-1, 1)]]
    low, high = model.family.location_error(*model.arguments(ends.split(1, 1))).mean(1)
    return scores.clip(-OPEN_SCORE, None) if low > high else scores.clip(None, OPEN_SCORE)


def root_quantiles(simulated: Tensor, weights: Tensor, tied: float) -> np.ndarray:
    """The r that has each of SCORES as its confidence. Ties with the observed r, `tied`, count half."""
    roots, stood_for = (part[simulated.isfinite()].numpy() for part in (simulated, weights))
    steps, step_of_root = np.unique(np.round((tied - roots) / TIE), return_inverse=True)
    counts, spread = np.bincount(step_of_root, stood_for), np.cov(roots, aweights=stood_for, ddof=0) ** 0.5
    # The observed data set is one more of its kind, and ties with itself.
    above = (counts.cumsum() - counts / 2 + 0.5) / (counts.sum() + 1)
    scores = torch.special.ndtri(torch.from_numpy(above)).numpy()
    beyond = (SCORES.clip(scores[0], scores[-1]) - SCORES) * max(spread, 1.0)
    quantiles = np.interp(SCORES, scores, tied - TIE * steps) + beyond
    middle = quantiles[len(SCORES) // 2]
    return middle - np.sign(SCORES) * np.hypot(quantiles - middle, BLUR * SCORES)


class _RootDistribution:
    """The distribution of r, simulated at some points of a profile: its `knots`. A pilot has no `pilot`."""

    def __init__(
        self,
        profile: Profile,
        count: int,
        seed: int,
        progress: Callable[[int], object],
        pilot: "_RootDistribution | None" = None,
    ) -> None:
        self.profile, self.count, self.seed, self.progress, self.pilot = profile, count, seed, progress, pilot
        self.at_knots: dict[int, np.ndarray] = {}
        self.correlations: dict[int, float] = {}  # of r and its control, at a pilot's knots
        self.refits = self.failed = 0
        self._measure()

    def _measure(self) -> None:
        self.roots = self.profile.roots.numpy()
        # Length along the profile, in r. It is finite even where psi is not.
        self.arc_length = np.append(0, np.abs(np.diff(np.abs(self.roots))).clip(0, LONGEST_STEP).cumsum())

    def reach(self, score: float) -> None:
        """Grow the profile out to this confidence. The pilot may have taken the tails of r as too short."""
        profile, (lowest, highest) = self.profile, self.quantiles(self.arc_length[[0, -1]])
        needed = float(np.interp(-score, SCORES, lowest)), -float(np.interp(score, SCORES, highest))
        if not any(profile.shares[side] and abs(self.roots[-side]) < needed[side] for side in (0, 1)):
            return
        simulated = {float(profile.values[knot]): quantiles for knot, quantiles in self.at_knots.items()}
        profile.grow(needed)
        self.at_knots = {
            int(torch.searchsorted(profile.values, value)): row for value, row in simulated.items()
        }
        self._measure()

    @property
    def knots(self) -> list[int]:
        return sorted(self.at_knots)

    def add(self, knots: np.ndarray) -> None:
        profile, theta = self.profile, self.profile.fits.theta[knots]
        # All knots and quantities share their noise, so that the curve is smooth.
        rng = stream(self.seed, "calibration", "main" if self.pilot else "pilot")
        constraint, standard_error = (
            profile.constraint(profile.values[knots]),
            profile.standard_error_at(theta),
        )
        likelihood, data = profile.observed.likelihood, profile.observed.data.repeat_interleave(len(knots), 0)
        theta = with_visible_spreads(Refits(likelihood, data, standard_error, constraint), theta)
        thinning = self.pilot.thinning(knots) if self.pilot else Thinning(*theta.new_ones(3, len(knots)))
        roots, failed, weights, controls = simulate_roots(
            likelihood, constraint, theta, standard_error, self.count, rng, True, self.progress, thinning
        )
        usable = failed.double().mean(1) <= MOST_FAILED
        if not self.pilot and usable.any():  # A pilot reaches far out, where a model may have no meaning.
            knots = knots[usable.numpy()]
            roots, failed, weights, controls = (part[usable] for part in (roots, failed, weights, controls))
        self.refits, self.failed = self.refits + int((weights > 0).sum()), self.failed + int(failed.sum())
        if self.failed > MOST_FAILED * self.refits or roots.isnan().all(1).any():
            raise SamplingError(
                f"{self.failed:,} of {self.refits:,} simulated data sets could not be refitted with "
                f"{profile.name} held.",
                "Bound the parameters to where the simulator is finite and its likelihood has a peak.",
            )
        for row, knot in enumerate(knots):
            self.at_knots[knot] = root_quantiles(roots[row], weights[row], self.roots[knot])
            if not self.pilot:
                self.correlations[knot] = _correlation(roots[row], controls[row])

    def thinning(self, points: np.ndarray) -> Thinning:
        """By this pilot, which data sets to refit at these points, were r and its control jointly normal."""
        places, known = self.arc_length[points], [self.correlations[knot] for knot in self.knots]
        scores = self.scores(places, self.roots[points])
        correlation = np.interp(places, self.arc_length[self.knots], known)
        thresholds = correlation * IN_TAIL - CONTROL_ERRORS * np.sqrt(1 - correlation**2)
        tail = np.array([NORMAL.cdf(-threshold) for threshold in thresholds]) * (np.abs(scores) > IN_TAIL)
        # The share of the variance at the median that the control leaves, which thinning multiplies.
        unexplained = 1 - 2 / np.pi * np.arcsin(correlation**2)
        rate = (unexplained / (unexplained + CENTRAL_VARIANCE)).clip(LEAST_RATE, None)
        return Thinning(*map(torch.from_numpy, (np.copysign(1.0, -scores), tail, rate)))

    def quantiles(self, places: np.ndarray) -> np.ndarray:
        known = np.stack([self.at_knots[knot] for knot in self.knots])
        return _between(places, self.arc_length[self.knots], known)

    def scores(self, places: np.ndarray, roots: np.ndarray) -> np.ndarray:
        """The confidence, as a normal score, of each root at its place along the profile."""
        outer = self.knots[0], self.knots[-1]
        beyond = places < self.arc_length[outer[0]], places > self.arc_length[outer[1]]
        # Where the profile has levelled off, ties decide, and they move with r. So the last score stays.
        for side, knot in enumerate(outer):
            levelled = abs(self.arc_length[knot] - self.arc_length[-side]) < LEVELLED
            if levelled and np.isinf(self.profile.limits[side]):
                roots = np.where(beyond[side], self.roots[knot], roots)
        pairs = zip(roots, self.quantiles(places), strict=True)
        scores = np.array([_score_of(root, quantiles) for root, quantiles in pairs])
        # An estimate on a bound cuts the tail of r short, but further out the cut moves with r itself.
        # So beyond the outer knots the score changes no faster than r does.
        for side, knot in enumerate(outer):
            last = _score_of(self.roots[knot], self.at_knots[knot])
            change = np.abs(roots - self.roots[knot])
            scores = np.where(beyond[side], scores.clip(last - change, last + change), scores)
        return scores

    def nearest(self, places: np.ndarray) -> np.ndarray:
        """The profile's points at these lengths along it."""
        margins = min(SETTLED, self.arc_length[-1] / 4) * np.isinf(self.profile.limits)
        places = places.clip(margins[0], self.arc_length[-1] - margins[1])
        return np.unique(np.abs(self.arc_length - places[:, None]).argmin(1))

    def by_the_ends(self, scores: np.ndarray) -> np.ndarray:
        """The points at which these scores cross MAIN_SCORE, or come nearest to it."""
        arc_length, excess = self.arc_length, np.abs(scores) - MAIN_SCORE
        gaps = np.flatnonzero(excess[:-1] * excess[1:] < 0)
        crossings = arc_length[gaps] - excess[gaps] / np.diff(excess)[gaps] * np.diff(arc_length)[gaps]
        places = np.append(crossings, arc_length[[0, -1]][excess[[0, -1]] < 0])
        if not len(places):
            return self.nearest(arc_length[[excess.argmin()]])
        return self.nearest(places[np.linspace(0, len(places) - 1, MOST_MAIN).round().astype(int)])


def _pilot(profile: Profile, count: int, seed: int, progress: Callable[[int], object]) -> _RootDistribution:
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
        pilot = _RootDistribution(profile, count, seed, progress)
        length = pilot.arc_length[-1]
        pilot.add(pilot.nearest(np.linspace(0, length, min(int(length / PILOT_SPACING) + 2, MOST_PILOTS))))
        ends = pilot.quantiles(pilot.arc_length[[0, -1]])[:, CENTRAL]
        centre, spread = ends.mean(1) * [1, -1], ends.std(1) / SCORES[CENTRAL].std()
        short = centre + (REACH - 1) * spread > np.abs(pilot.roots[[0, -1]])
        if not (short & (np.array(profile.shares) > 0)).any():
            break
        reach = np.maximum(reach, centre + REACH * spread + 1)
    return pilot


def _correlation(roots: Tensor, controls: Tensor) -> float:
    """Between their ranks' normal scores, since only the control's order is used. At least 0."""
    pairs = torch.stack([roots, controls])[:, roots.isfinite()]
    ranks = pairs.argsort(dim=1).argsort(dim=1) + 0.5
    return float(torch.special.ndtri(ranks / pairs.shape[1]).corrcoef()[0, 1].nan_to_num(0).clamp(0, 1))


def _score_of(root: float, quantiles: np.ndarray) -> float:
    return float(np.interp(-root, -quantiles, SCORES))


def _between(places: np.ndarray, known: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """`rows`, one for each of the `known` places, interpolated to other places."""
    return np.stack([np.interp(places, known, weights) for weights in np.eye(len(known))], 1) @ rows


def _finer(values: np.ndarray, arc_length: np.ndarray, roots: np.ndarray) -> tuple[np.ndarray, ...]:
    """The three on a finer grid. Where r changes sign but not through zero, it jumps halfway between."""
    points, parts = np.column_stack([values, arc_length, roots]), []
    for left, right in pairwise(points):
        middle = (left[:2] + right[:2]) / 2
        jump = np.array([left, [*middle, left[2]], [*middle, right[2]]])
        parts.append(jump if left[2] * right[2] < 0 else np.linspace(left, right, FINER + 1)[:-1])
    return tuple(np.concatenate([*parts, points[-1:]]).T)
