"""From tables of one formula to their fits. Regressions are sampled, checked and screened as one batch."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from deepfid.base.doubts import Doubt
from deepfid.base.errors import DeepfidError
from deepfid.base.limits import whole_number
from deepfid.base.seeds import Streams, stream
from deepfid.checks.judge import DEFAULT_SEED, check_fit, check_regression
from deepfid.checks.missing_codes import missing_codes, naming_codes
from deepfid.checks.thresholds import SCREEN, VERDICT
from deepfid.formula.curve import Curve, CurveModel
from deepfid.formula.curve_data import CurveData
from deepfid.formula.starts import Stated
from deepfid.frames.spellings import naming_spelling
from deepfid.intervals.choice import clear_of_doubt
from deepfid.likelihood.outcomes import all_of, each_of, raised
from deepfid.likelihood.search.rows import batches
from deepfid.likelihood.starts.curves import started_curves
from deepfid.likelihood.stated.regression import Regression, is_regression
from deepfid.methods.exact import regression as sampler
from deepfid.methods.exact import stages
from deepfid.methods.plan import Plan, make_plan
from deepfid.methods.sampler import Draws
from deepfid.methods.settings import Settings
from deepfid.models.offload import large_batches_on
from deepfid.results.curve_result import CurveFit
from deepfid.results.fit import Fit
from deepfid.results.infer import infer_quietly


class SamplingRequest(NamedTuple):
    """How to sample, as `infer` takes it."""

    method: str
    draws: int
    options: dict[str, Any]
    codes: bool = True  # whether to look for values that stand for "missing"


class _Checked(NamedTuple):
    draws: Draws
    doubts: list[Doubt]
    unscreened: Sequence[str]


def fit_formula(
    tables: Sequence[CurveData | DeepfidError], stated: Stated, seeds: Sequence[int], request: SamplingRequest
) -> list[CurveFit | DeepfidError]:
    curves = all_of(tables, lambda usable: started_curves(usable, stated))
    usable_seeds = [seed for seed, curve in zip(seeds, curves, strict=True) if isinstance(curve, Curve)]
    with large_batches_on(request.options.get("device", "auto")):
        fits = all_of(curves, lambda usable: _fit_curves(usable, usable_seeds, request))
    return [
        naming_spelling(fit, table.doubts)
        if isinstance(fit, DeepfidError) and isinstance(table, CurveData)
        else fit
        for fit, table in zip(fits, tables, strict=True)
    ]


def _fit_curves(
    curves: Sequence[Curve], seeds: Sequence[int], request: SamplingRequest
) -> list[CurveFit | DeepfidError]:
    seeds = [whole_number("seed", seed, 0, 2**63 - 1) for seed in seeds]
    settings = Settings(draws=request.draws, **request.options)
    regressions = [
        place
        for place, curve in enumerate(curves)
        if request.method in ("auto", "exact") and is_regression(curve.model)
    ]

    def plan_for(place: int) -> Plan:
        curve = curves[place]
        return make_plan(curve.model, curve.observed[None], request.method, settings, seeds[place])

    # One plan serves all whose search has shown them to be identified. The probe judges each of the others.
    estimated = [place for place in regressions if curves[place].model.estimate]
    plans = dict.fromkeys(estimated, each_of(estimated[:1], plan_for)[0]) if estimated else {}
    others = [place for place in regressions if place not in plans]
    plans |= zip(others, each_of(others, plan_for), strict=True)
    planned = {place: seeds[place] for place in plans if isinstance(plans[place], Plan)}
    checked = _sample_and_check(curves, planned, settings)

    def fit(place: int) -> Fit:
        model, observed, seed = curves[place].model, curves[place].observed, seeds[place]
        if place not in plans:
            return infer_quietly(model, observed, request.method, request.draws, seed, **request.options)
        plan = raised(plans[place])
        if place in checked:
            draws, doubts, unscreened = checked[place]
            return Fit.from_checked(model, observed, draws, plan, seed, doubts, unscreened)
        draws = _in_stages(model, settings, seed)
        if draws.error is not None:
            raise draws.error
        doubts = check_fit(model, observed, draws, seed, lambda *_: [_default_draws(model, settings)])
        return Fit.from_checked(model, observed, draws, plan, seed, doubts, model.names)

    def finished(place: int) -> CurveFit:
        with naming_codes(codes := missing_codes(curves[place].frame) if request.codes else []):
            return CurveFit.of(fit(place), curves[place]).with_warnings(codes)

    return each_of(range(len(curves)), finished)


def _alike(curves: Sequence[Curve], places: list[int], settings: Settings) -> Iterator[list[int]]:
    """Batches of regressions that have the same parameters and about as many rows."""
    kinds: dict[tuple, list[int]] = {}
    for place in places:
        model = curves[place].model
        levels = tuple(map(tuple, model.data.levels.values()))
        kinds.setdefault((model.names, levels, model.estimate is None), []).append(place)
    for (names, *_), members in kinds.items():
        for batch in batches(
            [curves[place].model.rows for place in members], sampler.together(settings, len(names))
        ):
            yield [members[member] for member in batch]


@torch.no_grad()
def _sample_and_check(
    curves: Sequence[Curve], seeds: dict[int, int], settings: Settings
) -> dict[int, _Checked]:
    """By their places, for those of the data sets with `seeds` that the regression's own sampler serves."""
    checked: dict[int, _Checked] = {}
    for places, regression, drawn in _sampled(curves, seeds, settings):
        doubts, unscreened = (
            check_regression(regression, drawn, SCREEN),
            _unscreened(regression, drawn, settings),
        )
        checked |= {
            places[member]: _Checked(drawn[member], doubts[member], unscreened[member]) for member in drawn
        }
    flagged = [place for place in checked if checked[place].doubts]
    again = {place: DEFAULT_SEED for place in flagged if seeds[place] != DEFAULT_SEED}
    verdicts: dict[int, list[Doubt]] = {}
    for places, regression, drawn in _sampled(curves, again, settings):
        verdicts |= {places[o]: doubts for o, doubts in check_regression(regression, drawn, VERDICT).items()}
    for place in flagged:
        model, draws = curves[place].model, checked[place].draws
        if place not in again:
            verdicts[place] = check_regression(Regression([model]), {0: draws}, VERDICT)[0]
        elif place not in verdicts:
            default = _in_stages(model, settings, DEFAULT_SEED)
            verdicts[place] = check_fit(model, model.data.shown, draws if default.error else default)
        checked[place] = checked[place]._replace(doubts=verdicts[place])
    return checked


def _sampled(
    curves: Sequence[Curve], seeds: dict[int, int], settings: Settings
) -> Iterator[tuple[list[int], Regression, dict[int, Draws]]]:
    """Each batch's places among the curves, its regression, and the draws by their places in the batch."""
    for places in _alike(curves, list(seeds), settings):
        regression = Regression([curves[place].model for place in places])
        outcomes = sampler.sample(regression, settings, Streams([stream(seeds[p], "infer") for p in places]))
        if drawn := {member: draws for member, draws in enumerate(outcomes) if draws is not None}:
            yield places, regression, drawn


@torch.no_grad()
def _in_stages(model: CurveModel, settings: Settings, seed: int) -> Draws:
    """For a regression that its own sampler does not serve."""
    return stages.sample(model, model.data.shown[None], settings, stream(seed, "infer"))[0]


def _default_draws(model: CurveModel, settings: Settings) -> Draws:
    """Those of the default seed, which may be served by the regression's sampler when another seed is not."""
    (draws,) = sampler.sample(Regression([model]), settings, Streams([stream(DEFAULT_SEED, "infer")]))
    return draws or _in_stages(model, settings, DEFAULT_SEED)


def _unscreened(regression: Regression, drawn: dict[int, Draws], settings: Settings) -> dict[int, list[str]]:
    """For each data set, the parameters that may need calibrating."""
    names = regression.model.names
    clear = torch.zeros(len(drawn), len(names), dtype=torch.bool)
    if settings.calibrate == "auto":
        values = torch.from_numpy(np.stack([draws.values for draws in drawn.values()]))
        effective = torch.tensor([draws.diagnostics["ess"] for draws in drawn.values()])
        clear = clear_of_doubt(regression, torch.tensor(list(drawn)), values, effective)
    left = [[name for name, passed in zip(names, row, strict=True) if not passed] for row in clear.tolist()]
    return dict(zip(drawn, left, strict=True))
