"""A sweep's jobs as one table: a row for each job, method, parameter and truth."""

from dataclasses import dataclass, replace
from pathlib import Path

import pandas as pd

from deepfid.base.errors import InputError, StorageError
from deepfid.files.jobs import Job, find_jobs
from deepfid.files.run_folder import Run, read_run


@dataclass(frozen=True, eq=False)
class Sweep:
    """`keys` are the overrides that differ between jobs. `left_out` holds every job without results."""

    table: pd.DataFrame
    keys: list[str]
    left_out: list[Job]


def read_sweep(folder: str | Path) -> Sweep:
    """Gather the jobs under `folder`, which may still be running."""
    folder = Path(folder)
    jobs = find_jobs(folder) if folder.is_dir() else []
    if not jobs:
        raise InputError(f"There are no jobs under {folder}.", "Give the output folder of `deepfid run -m`.")
    settings = [job.settings for job in jobs if job.state not in ("damaged", "superseded")]
    all_keys = dict.fromkeys(key for overrides in settings for key in overrides)
    keys = [key for key in all_keys if len({overrides.get(key) for overrides in settings}) > 1]
    frames, left_out = [], []
    for job in jobs:
        if job.state != "finished":
            left_out.append(job)
            continue
        try:
            rows = _rows(read_run(job.folder))
        except (StorageError, KeyError) as error:
            reason = error.cause if isinstance(error, StorageError) else f"Its results lack {error}."
            left_out.append(replace(job, state="damaged", error=reason))
            continue
        leading = {"job": job.folder.relative_to(folder).as_posix()}
        leading |= {key: job.settings.get(key, "default") for key in keys}
        results = rows.drop(columns=keys, errors="ignore")
        frames.append(pd.concat([pd.DataFrame(leading, rows.index), results], axis=1))
    return Sweep(pd.concat(frames, ignore_index=True) if frames else pd.DataFrame(), keys, left_out)


def _rows(run: Run) -> pd.DataFrame:
    """The study's rows, or for a run with no study those of the observed data."""
    if run.coverage is None:
        rows, diagnostics = run.summary, run.record["diagnostics"]
        rows = rows.assign(length=rows["upper"] - rows["lower"])
    else:
        rows, diagnostics = run.coverage, run.record["study"]
    acceptance = [diagnostics.get(method, {}).get("acceptance") for method in rows["method"]]
    codes = " ".join(sorted({doubt.code for doubt in run.warnings}))
    rows = rows.assign(acceptance=pd.Series(acceptance, rows.index, dtype=float), warnings=codes)
    if gaps := run.record.get("gap_to_exact"):
        cases = zip(rows["method"], rows["parameter"], strict=True)
        rows["gap"] = pd.Series([gaps.get(method, {}).get(name) for method, name in cases], rows.index, float)
    return rows
