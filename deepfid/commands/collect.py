"""`deepfid collect`: one table and one figure from a sweep's jobs, finished or not."""

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import TYPE_CHECKING

from deepfid.base.errors import InputError, SamplingError, suggest
from deepfid.commands.terminal import show, tell

if TYPE_CHECKING:
    from deepfid.files.sweeps import Sweep

_SHOWN = (
    "method",
    "parameter",
    "truth",
    "coverage",
    "coverage_se",
    "lower",
    "upper",
    "length",
    "acceptance",
    "gap",
    "short",
)
_STILL_RUNNING = "It is still running, or was killed."


def add_arguments(parser: ArgumentParser) -> None:
    parser.description = "Gather the jobs of a sweep into sweep.csv, sweep.png and sweep.pdf."
    parser.add_argument("folder", type=Path, help="the sweep's output folder")
    parser.add_argument("--key", help="the swept key on the figure's x axis (default: the first)")
    parser.add_argument("--out", type=Path, help="where to write (default: the sweep's folder)")


def run(arguments: Namespace) -> None:
    from deepfid.figures.saving import save_figure
    from deepfid.figures.sweep import sweep_plot
    from deepfid.files.csv_tables import write_csv
    from deepfid.files.sweeps import read_sweep

    sweep = read_sweep(arguments.folder)
    key = arguments.key or next(iter(sweep.keys), "job")
    if key not in ("job", *sweep.keys):
        raise InputError(f"The sweep does not vary {key!r}.", suggest(key, sweep.keys or ["job"]))
    if not sweep.table.empty:
        show(_as_text(sweep))
    if sweep.left_out:
        show(f"\n{_left_out(sweep, arguments.folder)}")
    if sweep.table.empty:
        raise SamplingError(
            "No job has finished.", "Wait for the jobs, or mend them and run the sweep again."
        )
    stem = (arguments.out or arguments.folder) / "sweep"
    write_csv(sweep.table, stem.with_suffix(".csv"))
    save_figure(sweep_plot(sweep.table, key, [other for other in sweep.keys if other != key]), stem)
    for job, codes in sweep.table.groupby("job", sort=False)["warnings"].first().items():
        if codes:
            tell(f"Job {job} has warnings, which its report.html explains: {codes}")
    show(f"\nWrote {stem}.csv, .png and .pdf")


def _as_text(sweep: "Sweep") -> str:
    columns = dict.fromkeys(["job", *sweep.keys, *(name for name in _SHOWN if name in sweep.table)])
    return sweep.table[list(columns)].to_string(index=False, na_rep="-", float_format="{:.4g}".format)


def _left_out(sweep: "Sweep", folder: Path) -> str:
    lines = ["Jobs without results:"]
    for job in sweep.left_out:
        settings = " ".join(f"{key}={value}" for key, value in job.settings.items() if key in sweep.keys)
        reason = _STILL_RUNNING if job.state == "started" else job.error or ""
        line = f"  {job.folder.relative_to(folder)} ({settings}): {job.state}. {reason}"
        lines.append(line.replace(" ()", "", 1))
    return "\n".join(line.rstrip() for line in lines)
