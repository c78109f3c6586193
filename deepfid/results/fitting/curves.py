"""From tables of one formula to their fits. Those that can share a likelihood go through as one batch."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from deepfid.base.doubts import Doubt
from deepfid.base.errors import DeepfidError
from deepfid.base.limits import whole_number
from deepfid.checks.calibrated import INTERRUPTED
from deepfid.checks.missing_codes import missing_codes, naming_codes
from deepfid.formula.curve import Curve
from deepfid.formula.curve_data import CurveData
from deepfid.formula.starts import Stated
from deepfid.frames.spellings import naming_spelling
from deepfid.likelihood.outcomes import all_of, each_of, raised
from deepfid.likelihood.search.rows import batches
from deepfid.likelihood.starts.curves import started_curves
from deepfid.likelihood.stated.independent import FamilyLikelihood
from deepfid.methods.batch import Batch
from deepfid.methods.exact.route import batch_limit
from deepfid.methods.plan import make_plan
from deepfid.methods.settings import Settings
from deepfid.models.parameter import Parameter
from deepfid.results.curve_result import CurveFit
from deepfid.results.fit import Fit, fits_of


@dataclass(frozen=True)
class SamplingRequest:
    """How to sample, as `infer` takes it."""

    method: str
    draws: int
    options: dict[str, Any]
    codes: bool = True  # whether to look for values that stand for "missing"
    interrupted: list[Doubt] = field(default_factory=list)  # after Ctrl-C, no further table is calibrated


def fit_formula(
    tables: Sequence[CurveData | DeepfidError], stated: Stated, seeds: Sequence[int], request: SamplingRequest
) -> list[CurveFit | DeepfidError]:
    settings = Settings(draws=request.draws, **request.options)
    seeds = [whole_number("seed", seed, 0, 2**63 - 1) for seed in seeds]
    started = all_of(tables, lambda usable: _started(usable, stated))
    curves = {place: curve for place, curve in enumerate(started) if isinstance(curve, Curve)}
    # A table whose parameters are not identified fails here, and so does not stop its batch.
    structures = zip(curves, each_of(curves.values(), lambda curve: curve.model.structure), strict=True)
    fits: dict[int, Fit | DeepfidError] = {
        place: error for place, error in structures if isinstance(error, DeepfidError)
    }
    identified = {place: curve for place, curve in curves.items() if place not in fits}
    for places in _batches(identified, request, settings):
        try:
            outcomes = _fit_batch([curves[p] for p in places], [seeds[p] for p in places], request, settings)
        except DeepfidError as error:
            outcomes = [error] * len(places)
        fits |= zip(places, outcomes, strict=True)

    def finished(place: int) -> CurveFit:
        curve = raised(started[place])
        with naming_codes(codes := missing_codes(curve.frame) if request.codes else []):
            return CurveFit.of(raised(fits[place]), curve).with_warnings(codes)

    return [
        naming_spelling(fit, table.doubts)
        if isinstance(fit, DeepfidError) and isinstance(table, CurveData)
        else fit
        for fit, table in zip(each_of(range(len(tables)), finished), tables, strict=True)
    ]


def _started(tables: Sequence[CurveData], stated: Stated) -> list[Curve | DeepfidError]:
    """Tables whose labels and knots give the same curve are searched together."""
    by_coding: dict[Hashable, list[int]] = {}
    for place, table in enumerate(tables):
        by_coding.setdefault(table.coding, []).append(place)
    curves: dict[int, Curve | DeepfidError] = {}
    for places in by_coding.values():
        linear = tables[places[0]].linear
        zeros = dict.fromkeys([] if linear is None else linear.zeros, Parameter(0.0, fixed=True))
        with_zeros = replace(stated, parameters=stated.parameters | zeros)
        curves |= zip(places, started_curves([tables[place] for place in places], with_zeros), strict=True)
    return [curves[place] for place in range(len(tables))]


def _batches(curves: dict[int, Curve], request: SamplingRequest, settings: Settings) -> Iterator[list[int]]:
    """The places of curves that are of one kind and have about as many rows."""
    kinds: dict[Hashable, list[int]] = {}
    for place, curve in curves.items():
        is_plain = curve.model.family is curve.noise_spec.family and curve.model.censoring is None
        if request.method in ("auto", "exact") and curve.effects is None and is_plain:
            kinds.setdefault(curve.kind, []).append(place)
        else:
            yield [place]
    for places in kinds.values():
        limit = batch_limit(settings, len(curves[places[0]].model.names))
        for members in batches([curves[place].model.size for place in places], limit):
            yield [places[member] for member in members]


def _fit_batch(
    curves: Sequence[Curve], seeds: Sequence[int], request: SamplingRequest, settings: Settings
) -> list[Fit | DeepfidError]:
    if interrupted := request.interrupted.copy():
        settings = replace(settings, calibrate=False)
    (model, *others), observed = [curve.model for curve in curves], [curve.observed for curve in curves]
    plan = make_plan(model, observed[0][None], request.method, settings, seeds[0], others)
    if others and isinstance(plan.likelihood, FamilyLikelihood):
        batch = Batch.of_tables(observed, plan.likelihood)
    else:
        batch = Batch.of(model, observed[0][None], plan.likelihood)
    fits = each_of(fits_of(plan, batch, seeds), lambda fit: fit.with_warnings(interrupted))
    if any(isinstance(fit, Fit) and INTERRUPTED in fit.warnings for fit in fits):
        request.interrupted[:] = [INTERRUPTED]
    return fits
