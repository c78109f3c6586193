"""What a reader must be told about calibrated intervals, and about those that should have been."""

import json
import math
from collections.abc import Collection, Iterator, Mapping, Sequence

from deepfid.base.digits import percent
from deepfid.base.doubts import Doubt
from deepfid.intervals.confidence import Calibrated, resolved_score
from deepfid.intervals.evidence import COSTLY
from deepfid.models.parameter import listed

FAILED_SHARE = 0.01  # a smaller share of failed refits cannot move a 5% tail by a percentage point
# These doubts depend on the confidence level, so they are judged again at any other.
LEVEL_CODES = ("unbounded", "two-pieces", "empty-interval", "edge-of-simulations")
INTERRUPTED = Doubt(
    "interrupted",
    "Calibration was interrupted, so an interval that is marked fiducial has not been checked.",
    "Fit again to finish it.",
)
FALSE_MAXIMUM = Doubt(
    "false-maximum",
    "The search for the maximum of the likelihood ended at odds with the fiducial draws, and its point "
    "failed a check against an accurate likelihood, so it is not shown.",
    "Quote the medians. The draws do not depend on that search.",
)


def shape_doubts(calibrated: Mapping[str, Calibrated], level: float) -> Iterator[Doubt]:
    """Confidence sets that are not a plain interval with two ends set by the data."""
    for name, curve in calibrated.items():
        pieces = curve.pieces(level)
        if curve.method == "r*":
            yield from _past_its_reach(name, curve, level)
        elif len(pieces) > 1:
            ends = " and ".join(f"{low:.4g} to {high:.4g}" for low, high in pieces)
            yield Doubt(
                "two-pieces",
                f"The {percent(level)} confidence set of {name} is in {len(pieces)} pieces, {ends}, "
                "as when there are two solutions, or a denominator may be zero. The table gives the interval "
                "that holds them all.",
                "Quote the pieces, which fit.confidence_set gives.",
            )
        elif not pieces:
            yield Doubt(
                "empty-interval",
                f"At {percent(level)}, no value of {name} suits the data. The table gives the one that comes "
                f"nearest, {curve.interval(level)[0]:.4g}, and not an interval.",
                "Quote a higher level. If that is empty too, the model or a bound is wrong.",
            )
        else:
            yield from _open_ends(name, curve, level, *pieces[0])


def _past_its_reach(name: str, curve: Calibrated, level: float) -> Iterator[Doubt]:
    if not set(curve.interval(level)).isdisjoint(curve.limits):
        message = (
            f"r* does not reach an end of the {percent(level)} interval of {name}, so that end is left open."
        )
        yield Doubt("level-too-high", message, f"Ask for a lower level. {_simulate([name])}")


def _open_ends(name: str, curve: Calibrated, level: float, low: float, high: float) -> Iterator[Doubt]:
    """An end that the edge of the simulations sets, or that the data leave unbounded."""
    least, most = curve.limits
    cut = {"below": low < curve.lower_edge, "above": high > curve.upper_edge}
    if any(cut.values()):
        yield _at_edge(name, curve, level, cut)
    # An end may also be open because the simulations are too few for the level. level-too-high reports that.
    by_data = abs(curve.scores[[0, -1]]) < resolved_score(curve.simulations)
    ends = {}
    if low == least and by_data[0] and not curve.may_vanish and not cut["below"]:
        ends["below"] = low
    if high == most and by_data[1] and not cut["above"]:
        ends["above"] = high
    if ends:
        reached = " and to ".join(
            f"{end:g}" if math.isinf(end) else f"its bound {end:g}" for end in ends.values()
        )
        yield Doubt(
            "unbounded",
            f"The data do not limit {name} from {' or '.join(ends)}: its {percent(level)} interval runs to "
            f"{reached}.",
            "Quote only an end that the data set. It takes other or more data to place the rest.",
        )


def _at_edge(name: str, curve: Calibrated, level: float, cut: Mapping[str, bool]) -> Doubt:
    edges = zip(cut, (curve.lower_edge, curve.upper_edge), strict=True)
    beyond = " and ".join(f"{side} {edge:.4g}" for side, edge in edges if cut[side])
    return Doubt(
        "edge-of-simulations",
        f"The {percent(level)} interval of {name} reaches the edge of what was simulated. No value {beyond} "
        "could be ruled out, so it is left open there.",
        "Quote only an end that is closed. If the data should limit the other, train on a wider range.",
    )


def refit_doubts(name: str, failed: int, refits: int) -> list[Doubt]:
    if failed <= FAILED_SHARE * refits:
        return []
    message = (
        f"In calibrating {name}, {failed:,} of {refits:,} simulated data sets were not finite, and were left "
        "out, or reached no maximum within the budget, and counted with their best fit. The ends may be off."
    )
    return [Doubt("failed-refits", message, "Bound the parameters to where the model has a meaning.")]


def uncalibrated(names: Sequence[str], obstacle: str) -> Doubt:
    message = (
        f"The fiducial interval of {', '.join(names)} may miss too often, and was not calibrated. {obstacle}"
    )
    remedy = _simulate(names) if obstacle == COSTLY else "Check its coverage by simulation."
    return Doubt("uncalibrated", message, remedy)


def unreliable(names: Sequence[str]) -> Doubt:
    message = (
        f"The interval of {listed(names)} is by r*, but its correction is large or uneven, so an end may be "
        f"off. {COSTLY}"
    )
    return Doubt("large-correction", message, _simulate(names))


def _simulate(names: Sequence[str]) -> str:
    return f"To simulate for what matters, name it, as in calibrate={json.dumps(names[:2])}, and wait."


def remaining_doubts(
    doubts: Sequence[Doubt], calibrated: Collection[str], quantities: Collection[str]
) -> list[Doubt]:
    """The doubts about the draws that remain relevant once these quantities are calibrated."""
    all_calibrated = set(calibrated) >= set(quantities)
    return [
        doubt
        for doubt in doubts
        if not (doubt.about and set(calibrated) >= set(doubt.about))
        and not (all_calibrated and doubt.code == "uneven-weights")
    ]
