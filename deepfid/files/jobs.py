"""The jobs under a folder: each one's `job.json`, and those that a sweep has yet to start."""

import json
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path

import yaml

from deepfid.base.atomic import write_text
from deepfid.base.errors import StorageError

FORMAT = 1
JOB = "job.json"
# Hydra's own record of a sweep.
SWEEP = "multirun.yaml"
# Keys that say where and how a job runs, and not what it computes.
INCIDENTAL = ("out", "overwrite", "cache", "progress", "threads", "launcher")


@dataclass(frozen=True)
class Job:
    """`state` is started, finished or failed; on reading also "not started", damaged or superseded."""

    folder: Path
    overrides: list[str]
    state: str
    error: str | None = None

    @property
    def settings(self) -> dict[str, str]:
        return settings_of(self.overrides)

    def save(self) -> None:
        record = {"format": FORMAT, "overrides": self.overrides, "state": self.state, "error": self.error}
        write_text(self.folder / JOB, json.dumps(record, indent=2) + "\n")

    @classmethod
    def load(cls, folder: Path) -> "Job":
        """The job in `folder`. A record that cannot be used gives a damaged job, and no error."""
        try:
            record = json.loads((folder / JOB).read_text(encoding="utf-8"))
            if record["format"] > FORMAT:
                return cls(folder, [], "damaged", f"{JOB} has the newer format {record['format']}.")
            return cls(folder, [str(item) for item in record["overrides"]], record["state"], record["error"])
        except (OSError, ValueError, KeyError, TypeError):
            return cls(folder, [], "damaged", f"{JOB} cannot be read.")


def settings_of(overrides: Iterable[str]) -> dict[str, str]:
    """The overrides that can change a result, as {key: value}."""
    pairs = (str(item).lstrip("+").partition("=")[::2] for item in overrides)
    return {
        key: _unquoted(value) for key, value in pairs if key not in INCIDENTAL and not key.startswith("hydra")
    }


def planned_overrides(folder: Path) -> list[str]:
    """The command line of the sweep in `folder`."""
    try:
        hydra = yaml.safe_load((folder / SWEEP).read_text(encoding="utf-8"))["hydra"]
        return [str(item) for item in hydra["overrides"]["task"]]
    except (OSError, ValueError, KeyError, TypeError, yaml.YAMLError) as error:
        raise StorageError(f"{folder / SWEEP} is not the record of a sweep.", "Delete that file.") from error


def find_jobs(folder: Path) -> list[Job]:
    """Every job at any depth under `folder`, in the order of their numbers."""
    jobs = {path.parent: Job.load(path.parent) for path in folder.rglob(JOB)}
    for sweep in (path.parent for path in folder.rglob(SWEEP)):
        planned = [
            Job(sweep / str(number), overrides, "not started")
            for number, overrides in enumerate(_plan(sweep))
        ]
        inside = [job for job in jobs.values() if job.folder.parent == sweep and job.state != "damaged"]
        for job in inside:
            if not any(_carries_out(job, plan) for plan in planned):
                jobs[job.folder] = replace(job, state="superseded", error="It belongs to an earlier sweep.")
        for plan in planned:
            started = any(_carries_out(job, plan) for job in inside)
            if not started and not _is_damaged(jobs.get(plan.folder)):
                jobs[plan.folder] = plan
    # Shorter names first, so that job 9 comes before job 10.
    return sorted(jobs.values(), key=lambda job: [(len(part), part) for part in job.folder.parts])


def _carries_out(job: Job, plan: Job) -> bool:
    return plan.settings.items() <= job.settings.items()


def _is_damaged(job: Job | None) -> bool:
    return job is not None and job.state == "damaged"


def _plan(sweep: Path) -> list[list[str]]:
    """The overrides of each job, by Hydra's own grammar."""
    from hydra.core.override_parser.overrides_parser import OverridesParser
    from hydra.errors import HydraException

    jobs: list[list[str]] = [[]]
    try:
        overrides = OverridesParser.create().parse_overrides(planned_overrides(sweep))
    except HydraException as error:
        raise StorageError(f"{sweep / SWEEP} is not the record of a sweep.", "Delete that file.") from error
    for override in overrides:
        if override.is_discrete_sweep():
            values = list(override.sweep_string_iterator())
        elif override.is_sweep_override():
            continue  # A glob or an interval names no values, so the jobs' own records must do.
        else:
            values = [override.get_value_element_as_str()]
        jobs = [[*job, f"{override.get_key_element()}={value}"] for job in jobs for value in values]
    return jobs


def _unquoted(value: str) -> str:
    return value[1:-1] if len(value) > 1 and value[0] == value[-1] and value[0] in "'\"" else value
