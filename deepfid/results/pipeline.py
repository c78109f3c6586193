"""The one pipeline, for a batch of data sets under a plan: sample, check, find the maximum, give intervals.

A single fit is a batch of one, and `by=` a batch of tables. A coverage study takes the same steps, but skips
the checks, and asks its pivot only for the confidence at the truth (`studies/calibrating.py`).
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import compress

import torch

from deepfid.base.errors import DeepfidError, SamplingError
from deepfid.base.progress import progress_bar, stage
from deepfid.base.seeds import Streams, stream
from deepfid.checks.calibrated import (
    FALSE_MAXIMUM,
    INTERRUPTED,
    refit_doubts,
    remaining_doubts,
    shape_doubts,
    uncalibrated,
    unreliable,
)
from deepfid.checks.judge import check
from deepfid.checks.other_solution import higher_peak_doubts
from deepfid.intervals.bootstrap import expected_refits
from deepfid.intervals.choice import Choice, by_priority, cannot_calibrate, choose
from deepfid.intervals.confidence import Calibrated
from deepfid.intervals.evidence import Evidence
from deepfid.intervals.pivots import Bootstrap
from deepfid.likelihood.outcomes import all_of, each_of
from deepfid.likelihood.probed.noise_solver import has_density
from deepfid.methods.batch import Batch
from deepfid.methods.learned import estimator_doubts
from deepfid.methods.plan import Plan
from deepfid.methods.sampler import Draws
from deepfid.methods.settings import Settings
from deepfid.models.offload import large_batches_on

USUAL_LEVEL = 0.9  # at which a fit's warnings judge the shape of calibrated intervals
NO_LIKELIHOOD = ("rounding", "not-smooth")  # under these warnings, the likelihood does not describe the data


@dataclass(frozen=True)
class Result:
    """For one data set. The doubts and the estimate are among those of its draws."""

    draws: Draws
    calibrated: dict[str, Calibrated] = field(default_factory=dict)


def run(plan: Plan, batch: Batch, seeds: Sequence[int]) -> list[Result | DeepfidError]:
    """Each data set has its own seed, so its result does not depend on which others there are."""
    return finish(plan, batch, plan.draw(batch, Streams([stream(seed, "infer") for seed in seeds])), seeds)


def finish(
    plan: Plan, batch: Batch, drawn: Sequence[Draws], seeds: Sequence[int]
) -> list[Result | DeepfidError]:
    """The steps after sampling, for the data sets that have draws."""

    def finished(rows: list[int]) -> list[Result | DeepfidError]:
        part, part_seeds = batch.only(rows), [seeds[row] for row in rows]
        checked = check(plan, part, [drawn[row] for row in rows], part_seeds)
        return estimate(plan.settings, part, checked, part_seeds)

    return all_of([draws.error or row for row, draws in enumerate(drawn)], finished)


def estimate(
    settings: Settings, batch: Batch, drawn: Sequence[Draws], seeds: Sequence[int]
) -> list[Result | DeepfidError]:
    """The maximum and the intervals of the parameters, for draws that have been checked."""
    evidence = Evidence(batch, drawn, {})
    if not all(draws.exact for draws in drawn):  # A closed form has given its own.
        evidence.drawn = _with_estimates(evidence)
    return intervals(settings, evidence, list(range(len(batch.model.names))), seeds)


def intervals(
    settings: Settings, evidence: Evidence, wanted: list[int], seeds: Sequence[int]
) -> list[Result | DeepfidError]:
    """Calibrate the quantities `wanted`, as far as the settings ask and the model allows."""
    drawn = evidence.drawn
    skipped = [any(doubt.code in NO_LIKELIHOOD for doubt in draws.doubts) for draws in drawn]
    if settings.calibrate is False or all(skipped):
        return [Result(draws) for draws in drawn]
    names = {which: evidence.quantities.names[which] for which in wanted}
    curves: list[dict[str, Calibrated]] = [{} for _ in drawn]
    results: list[Result | DeepfidError] = []

    def calibrated(choice: Choice, row: int) -> Result:
        if skipped[row]:
            return Result(drawn[row])
        obstacles = _fill(curves[row], choice, row, names, seeds[row], settings.progress)
        curves[row] = {name: curves[row][name] for name in names.values() if name in curves[row]}
        failures = {name: (curve.failed, curve.refits) for name, curve in curves[row].items()}
        draws = with_calibration(settings, evidence, choice, row, list(names.values()), failures, obstacles)
        doubts = [
            *shape_doubts(curves[row], USUAL_LEVEL),
            *higher_peak_doubts(curves[row], draws, USUAL_LEVEL),
        ]
        return Result(replace(draws, doubts=[*draws.doubts, *doubts]), curves[row])

    try:
        with stage("screen and r*", settings.progress):
            choice = choose(evidence, wanted, settings)
        with large_batches_on(settings.device):
            for row in range(len(drawn)):
                results += each_of([row], partial(calibrated, choice))
    except DeepfidError as error:
        return [error] * len(drawn)
    except KeyboardInterrupt:  # The draws are kept, and so is any curve that is done.
        for row in range(len(results), len(drawn)):
            doubts = [*drawn[row].doubts, *shape_doubts(curves[row], USUAL_LEVEL), INTERRUPTED]
            results.append(Result(replace(drawn[row], doubts=doubts), curves[row]))
    return results


def with_calibration(
    settings: Settings,
    evidence: Evidence,
    choice: Choice,
    row: int,
    names: Sequence[str],
    failures: Mapping[str, tuple[int, int]],
    obstacles: Sequence[str],
) -> Draws:
    """A data set's draws, with the doubts that calibration raised and less those that it settled.

    `failures` counts, for each calibrated quantity, the refits that failed and all of them. `obstacles` says,
    for each of `names`, why it needed calibrating and got none.
    """
    model, draws, estimator = evidence.batch.model, evidence.drawn[row], settings.estimator
    doubts = list(draws.doubts)
    if estimator is not None or not has_density(model):  # The draws then only began the calibration.
        doubts = remaining_doubts(doubts, failures, model.names)
    if estimator is not None:
        doubts += estimator_doubts(estimator, model, evidence.batch.data[row])
    doubts += [doubt for name, counts in failures.items() for doubt in refit_doubts(name, *counts)]
    for obstacle in dict.fromkeys(filter(None, obstacles)):
        affected = [name for name, reason in zip(names, obstacles, strict=True) if reason == obstacle]
        doubts.append(uncalibrated(affected, obstacle))
    if choice.unreliable[row].any():
        doubts.append(unreliable(list(compress(names, choice.unreliable[row]))))
    return replace(draws, doubts=list(dict.fromkeys(doubts)))


@torch.no_grad()
def _with_estimates(evidence: Evidence) -> Sequence[Draws]:
    """The draws, each with its maximum likelihood estimate among its diagnostics, if it has one."""
    if (observed := evidence.observed) is None:
        return evidence.drawn
    names, drawn = evidence.batch.model.names, []
    rows = zip(
        evidence.drawn, observed.mle.theta.tolist(), observed.has_estimate(), observed.refuted, strict=True
    )
    for draws, theta, exists, refuted in rows:
        point = dict(zip(names, theta, strict=True)) if exists and not refuted else {}
        doubts = [*draws.doubts, FALSE_MAXIMUM] if exists and refuted else draws.doubts
        drawn.append(
            replace(draws, diagnostics=draws.diagnostics | {"maximum_likelihood": point}, doubts=doubts)
        )
    return drawn


def _fill(
    curves: dict[str, Calibrated],
    choice: Choice,
    row: int,
    names: Mapping[int, str],
    seed: int,
    progress: bool | None,
) -> list[str]:
    """Put one data set's curves into `curves`. Returns why each quantity that needed one got none."""
    obstacles, simulations = choice.obstacles[row].tolist(), int(choice.simulations[row])
    for name, obstacle, forced in zip(names.values(), obstacles, choice.forced, strict=True):
        if obstacle and forced:
            raise cannot_calibrate(name, obstacle)
    each, pivots, quantities = expected_refits(simulations), choice.pivots[row], list(names.items())
    with progress_bar(each * sum(isinstance(p, Bootstrap) for p in pivots), "calibration", progress) as bar:
        for column in by_priority(list(names.values())):
            (which, name), pivot = quantities[column], pivots[column]
            if pivot is None:
                continue
            end = bar.n + each * isinstance(pivot, Bootstrap)

            def advance(refits: int, end: int = end) -> None:
                bar.update(min(refits, end - bar.n))

            try:
                curves[name] = pivot.curve(row, which, simulations, seed, advance)
            except SamplingError as error:
                if choice.forced[column]:
                    raise
                obstacles[column] = error.cause
            advance(each)
    return obstacles
