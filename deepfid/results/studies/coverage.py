"""The coverage study: simulate data at known parameter values, and count the intervals that hold them.

Fiducial intervals cover at their stated level only approximately, in general. This measures how well,
for one model and design, by the very samplers that a single fit uses.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Unpack

import pandas as pd
import torch
from torch import Tensor

from deepfid.base import limits
from deepfid.base.doubts import announce
from deepfid.base.errors import InputError, ModelError, naming_memory, suggest
from deepfid.base.progress import progress_bar, stage
from deepfid.base.workers import Workers, check_workers, spread
from deepfid.formula.derived import Definition
from deepfid.intervals.quantities import Quantities
from deepfid.methods.plan import Plan, make_plan
from deepfid.methods.settings import Options, Settings
from deepfid.models.model import Model
from deepfid.results.studies.blocks import Block, BlockCache, BlockRunner, is_finite, simulate
from deepfid.results.studies.nulls import null_points
from deepfid.results.studies.records import PROBABILITIES, Records
from deepfid.results.studies.study import Study

Truths = Mapping[str, float] | Sequence[Mapping[str, float]]
# The first data sets of each truth choose the method and the encoder's training range.
_PLANNING_DATASETS = 200
_PLANNING_VALUES = 200_000
_KEPT_VALUES = 50_000_000  # quantiles in a study's records: 400 MB for each method


class StudyOptions(Options, total=False):
    """The keywords of a study, beside those of `Options`.

    Attributes:
        derive: further quantities by name, as in `Fit.derive`.
        only: the names of the quantities to judge, by default all. No time goes to calibrating the others.
        null: values to test by name, such as {"b": 0}. The table then has the rate of `rejection`.
        draws: for each data set; 1,000 by default.
        workers: a number of local processes (1 by default), a Dask client or a scheduler's address.
            It does not change the result.
        cache: a folder for finished work, so that an interrupted study resumes.
    """

    derive: Mapping[str, Definition] | None
    only: Sequence[str] | None
    null: Mapping[str, float] | None
    draws: int
    workers: Workers
    cache: str | Path | None


def coverage(
    model: Model,
    truth: Truths,
    datasets: int = 200,
    level: float = 0.9,
    method: str | Sequence[str] = "auto",
    seed: int = 0,
    **options: Unpack[StudyOptions],
) -> pd.DataFrame:
    """Coverage and mean length of the intervals, with a row for each method, truth and quantity.

    Coverage is the share c of D data sets with `lower <= truth <= upper`, and its standard error is
    `sqrt(c (1 - c) / D)`. `above` and `below` are the shares whose interval lies wholly on that side of the
    truth. The arguments are those of `run_study`. Doubts go to standard error, and to
    the table's `attrs["warnings"]`.

    Examples:
        >>> from deepfid.models.builtin import bod
        >>> table = deepfid.coverage(bod(), {"t1": 0.9, "t2": 0.1}, datasets=50, draws=200)
        >>> table["parameter"].tolist(), (table["coverage"] > 0.7).tolist()
        (['t1', 't2'], [True, True])
    """
    study = run_study(model, truth, datasets, level, method, seed, **options)
    table = study.table()
    table.attrs["warnings"] = [doubt.to_dict() for doubt in study.warnings]
    return table


@naming_memory()
def run_study(
    model: Model,
    truth: Truths,
    datasets: int = 200,
    level: float = 0.9,
    method: str | Sequence[str] = "auto",
    seed: int = 0,
    *,
    derive: Mapping[str, Definition] | None = None,
    only: Sequence[str] | None = None,
    null: Mapping[str, float] | None = None,
    draws: int = 1000,
    workers: Workers = 1,
    cache: str | Path | None = None,
    **options: Unpack[Options],
) -> Study:
    """Simulate data sets at known parameter values, and run each method on all of them.

    Args:
        model: how the data arise.
        truth: a value for each free parameter, by name, or a list of such mappings.
        datasets: how many to simulate at each truth.
        level: of the intervals, where a table is asked for no other.
        method: one of `infer`'s, or a list of them.
        seed: decides the data and the draws.
        **options: see `Options`; for the other keywords, see `StudyOptions`.
            Unless `calibrate` is given, it is "auto" for the method "auto" and off for a named one.

    Examples:
        >>> from deepfid.models.builtin import laplace
        >>> truths = [{"theta": 0, "sigma": 1}, {"theta": 5, "sigma": 2}]
        >>> deepfid.run_study(laplace(10), truths, datasets=5, draws=200).table()["truth"].tolist()
        [0.0, 1.0, 5.0, 2.0]
    """
    if not isinstance(model, Model):
        raise InputError(f"The model is a {type(model).__name__}.", "Give a deepfid.Model.")
    truths = _truths(model, truth)
    true_values = _true_values(model, {} if derive is None else derive, truths)
    datasets = limits.whole_number("datasets", datasets, 1, _most_datasets(true_values))
    level, workers = limits.share("level", level), check_workers(workers)
    seed = limits.whole_number("seed", seed, 0, 2**63 - 1)
    options.setdefault("calibrate", "auto" if method == "auto" else False)
    settings = Settings.of(draws=draws, **options)
    names = [*model.names, *(derive or {})]
    wanted = _wanted(names, only)
    nulls = {} if null is None else null_points(Quantities(model, derive or {}), wanted, truths, null)
    with stage("planning the study", settings.progress):
        plans = _plans(model, truths, datasets, method, settings, seed)
    job = BlockRunner(model, truths, plans, seed, derive or {}, wanted, nulls)
    block_cache = None if cache is None else BlockCache(cache, job)
    records = _run(job, datasets, workers, block_cache, settings.progress)
    reasons = {name: plan.reason for name, plan in plans.items()}
    wanted_names = tuple(names[i] for i in wanted)
    judged = wanted_names, true_values[:, wanted].numpy()
    study = Study(*judged, records, reasons, settings.draws, level, seed, dict(null or {}))
    announce(study.warnings)
    return study


def _truths(model: Model, truth: Truths) -> Tensor:
    """(T, p): the true values, checked."""
    listed = [truth] if isinstance(truth, Mapping) else truth
    if not isinstance(listed, Sequence) or not listed or not all(isinstance(x, Mapping) for x in listed):
        example = dict(zip(model.names, model.space.start.tolist(), strict=True))
        raise InputError(
            f"The truth is {truth!r}.", f"Give values by name, such as {example}, or a list of such."
        )
    return torch.stack([model.space.vector(values) for values in listed])


def _true_values(model: Model, derived: Mapping[str, Definition], truths: Tensor) -> Tensor:
    """(T, Q): every quantity at each truth, checked."""
    quantities = Quantities(model, derived)
    values = quantities.table(truths)
    for name, column in zip(quantities.names, values.T, strict=True):
        if not column.isfinite().all():
            raise InputError(f"The quantity {name!r} is not finite at the truth.", "Check it, or the truth.")
    return values


def _wanted(names: list[str], only: Sequence[str] | None) -> list[int]:
    """The indices of the quantities that `only` names, or of all."""
    if only is None:
        only = names
    listed = [only] if isinstance(only, str) else list(only)
    for name in listed:
        if name not in names:
            raise InputError(f"only names {name!r}, which is no quantity here.", suggest(str(name), names))
    if not listed:
        raise InputError("only names no quantity.", "Name at least one, or leave it out.")
    return [number for number, name in enumerate(names) if name in listed]


def _most_datasets(truths: Tensor) -> int:
    return min(limits.DATASETS, _KEPT_VALUES // (truths.numel() * len(PROBABILITIES)))


def _plans(
    model: Model, truths: Tensor, datasets: int, method: str | Sequence[str], settings: Settings, seed: int
) -> dict[str, Plan]:
    """A plan for each method, under the name it resolves to. An encoder is trained once for all."""
    methods = list(method) if isinstance(method, Sequence) and not isinstance(method, str) else [method]
    if not methods:
        raise InputError("The list of methods is empty.", "Name at least one, or use 'auto'.")
    count = min(datasets, _PLANNING_DATASETS, max(_PLANNING_VALUES // model.size, 1))
    observed = torch.cat([simulate(model, truths, seed, truth, 0, count) for truth in range(len(truths))])
    observed = observed[is_finite(observed)]
    if not len(observed):
        cause = f"The simulator {model.name} gives only NaN or infinite data at the true values."
        raise ModelError(cause, "Check the truth, and the simulator there.")
    plans = {}
    for name in methods:
        plan = make_plan(model, observed, name, settings, seed)
        if plan.settings.fae is not None:
            settings = replace(settings, fae=plan.settings.fae)
        if plan.settings.estimator is not None:
            settings = replace(settings, estimator=plan.settings.estimator)
        # One bar shows the whole study, in place of one for each block.
        plans[plan.method] = replace(plan, settings=replace(plan.settings, progress=None))
    return plans


def _run(
    job: BlockRunner, datasets: int, workers: Workers, cache: BlockCache | None, show: bool | None
) -> dict[str, list[Records]]:
    blocks = job.blocks(datasets)
    done: dict[Block, Records] = {}
    if cache:
        done = {block: records for block in blocks if (records := cache.get(block))}
    with progress_bar(sum(block.datasets for block in blocks), "coverage study", show) as bar:
        bar.update(sum(block.datasets for block in done))
        for block, records in spread(job, [block for block in blocks if block not in done], workers):
            done[block] = records
            if cache:
                cache.put(block, records)
            bar.update(block.datasets)
    parts: dict[str, list[list[Records]]] = {method: [[] for _ in job.truths] for method in job.plans}
    for block in blocks:
        parts[block.method][block.truth].append(done[block])
    return {method: _require_intervals([Records.join(part) for part in parts[method]]) for method in parts}


def _require_intervals(by_truth: list[Records]) -> list[Records]:
    """Refuse a method that failed on every data set, since its table would say nothing."""
    if all(records.failed.all() for records in by_truth) and (error := by_truth[0].error()):
        raise type(error)(
            f"No data set of the coverage study gave an interval. The first: {error.cause}", error.remedy
        )
    return by_truth
