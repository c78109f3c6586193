"""The one pipeline, for a batch of data sets under a plan: sample, check, find the maximum, give intervals.

A single fit is a batch of one, and `by=` a batch of tables. A coverage study takes the same steps, but skips
the checks, and asks its pivot only for the confidence at the truth (`studies/calibrating.py`).
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import torch

from deepfid.base.doubts import Doubt
from deepfid.base.errors import DeepfidError, SamplingError
from deepfid.base.progress import progress_bar
from deepfid.base.seeds import Streams, stream
from deepfid.checks.calibrated import (
    FALSE_MAXIMUM,
    refit_doubts,
    remaining_doubts,
    shape_doubts,
    uncalibrated,
)
from deepfid.checks.judge import check
from deepfid.intervals.bootstrap import expected_refits, simulations_for
from deepfid.intervals.choice import Choice, Evidence, cannot_calibrate, choose
from deepfid.intervals.confidence import Calibrated
from deepfid.intervals.pivots import Learned
from deepfid.likelihood.outcomes import all_of, each_of
from deepfid.likelihood.probed.noise_solver import has_density
from deepfid.methods.batch import Batch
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
        part, own_seeds = batch.only(rows), [seeds[row] for row in rows]
        checked = check(plan, part, [drawn[row] for row in rows], own_seeds)
        return estimate(plan.settings, part, checked, own_seeds)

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
    try:
        choice = choose(evidence, wanted, settings.calibrate is True, settings.estimator)
    except DeepfidError as error:
        return [error] * len(drawn)
    names = {which: evidence.quantities.names[which] for which in wanted}

    def calibrated(row: int) -> Result:
        if skipped[row]:
            return Result(drawn[row])
        simulations = simulations_for(len(drawn[row].values))
        curves, doubts = _curves(choice, row, names, simulations, seeds[row], settings.progress)
        doubts += shape_doubts(curves, USUAL_LEVEL)
        return Result(with_calibration(evidence, choice, row, list(curves), doubts), curves)

    with large_batches_on(settings.device):
        return each_of(range(len(drawn)), calibrated)


def with_calibration(
    evidence: Evidence, choice: Choice, row: int, calibrated: Sequence[str], doubts: Sequence[Doubt]
) -> Draws:
    """A data set's draws with the `doubts` that calibration raised, and less those that it settled."""
    model, draws, kept = evidence.batch.model, evidence.drawn[row], evidence.drawn[row].doubts
    if not has_density(model) or isinstance(
        choice.pivot, Learned
    ):  # The draws then only began the calibration.
        kept = remaining_doubts(kept, calibrated, model.names)
    general = [] if choice.pivot is None else choice.pivot.doubts(row)
    return replace(draws, doubts=list(dict.fromkeys([*kept, *general, *doubts])))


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


def _curves(
    choice: Choice, row: int, names: Mapping[int, str], simulations: int, seed: int, progress: bool | None
) -> tuple[dict[str, Calibrated], list[Doubt]]:
    """One data set's curves, and the doubts that hold at every level. `names` are those of `wanted`."""
    verdicts = zip(names, choice.doubted[row], choice.obstacles[row], strict=True)
    obstacles = {which: obstacle for which, doubted, obstacle in verdicts if doubted}
    if choice.forced and (blocked := [which for which in obstacles if obstacles[which]]):
        raise cannot_calibrate(names[blocked[0]], obstacles[blocked[0]])
    curves, chosen, each = (
        {},
        [which for which in obstacles if not obstacles[which]],
        expected_refits(simulations),
    )
    if chosen and (pivot := choice.pivot) is not None:
        with progress_bar(each * len(chosen), "calibration", progress) as bar:
            for done, which in enumerate(chosen, start=1):

                def advance(refits: int, end: int = done * each) -> None:
                    bar.update(min(refits, end - bar.n))

                try:
                    curves[names[which]] = pivot.curve(row, which, simulations, seed, advance)
                except SamplingError as error:
                    if choice.forced:
                        raise
                    obstacles[which] = error.cause
                advance(each)
    doubts = [
        doubt for name, curve in curves.items() for doubt in refit_doubts(name, curve.failed, curve.refits)
    ]
    for obstacle in dict.fromkeys(filter(None, obstacles.values())):
        doubts.append(
            uncalibrated([names[which] for which in obstacles if obstacles[which] == obstacle], obstacle)
        )
    return curves, doubts
