"""The tables of a run folder."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from deepfid.base.budget import Budget
from deepfid.base.progress import stage, tick
from deepfid.base.spelling import respell
from deepfid.files.csv_tables import write_csv
from deepfid.files.names import distinct_names
from deepfid.report.contents import Contents, Reportable
from deepfid.report.gathering import TABLE as WARNINGS
from deepfid.report.tables import Appendix

SUMMARY, SAMPLES, COVERAGE = "summary.csv", "samples.csv", "coverage.csv"
EFFECTS, DIAGNOSTICS = "random_effects.csv", "group_diagnostics.csv"
_APPENDICES = ("read_off.csv", "compared.csv", "tests.csv", "means.csv", "contrasts.csv")
_LIMITS = ("confidence_band.csv", "prediction_band.csv", "tolerance_band.csv", "failures_by.csv")
TABLES = (SUMMARY, SAMPLES, COVERAGE, EFFECTS, *_APPENDICES, *_LIMITS, WARNINGS, DIAGNOSTICS)
_BLOCK = Budget(200_000)  # values of samples.csv that are in memory at once
_VALUE_BYTES = 23  # of a draw in samples.csv, with its share of the labels
_LARGE_BYTES = 100e6  # a file that takes a while to write, and that a spreadsheet will not open


@stage("writing the tables")
def write_tables(
    folder: Path, contents: Contents, sampled: Sequence[Reportable], appendices: Sequence[Appendix]
) -> dict[str, int]:
    """Write each table that there is, with the draws of the `sampled` fits, and return its number of rows."""
    warned = contents.warning_table()
    tables = {
        SUMMARY: contents.summary,
        WARNINGS: warned if len(warned) else None,
        DIAGNOSTICS: None if contents.in_full else pd.DataFrame(map(_diagnostics, contents.fits.values())),
        COVERAGE: contents.coverage,
        EFFECTS: _effects(contents),
        **{f"{appendix.name}.csv": appendix.table for appendix in appendices},
    }
    write_csv(_samples(sampled, ["group", "method"] if contents.grouped else ["method"]), folder / SAMPLES)
    rows = {SAMPLES: sum(len(fit.samples) for fit in sampled)}
    for name, table in tables.items():
        if table is not None:
            write_csv(table, folder / name)
            rows[name] = len(table)
    return rows


def samples_note(contents: Contents, all_samples: bool) -> str:
    """What a user must know of samples.csv: that it is large, or that it leaves groups out."""
    size = _VALUE_BYTES * sum(fit.samples.size for fit in contents.fits.values())
    about = f"about {size / 1e9:.1f} GB" if size >= 1e9 else f"about {size / 1e6:.0f} MB"
    if contents.in_full or all_samples:
        return f"samples.csv will take {about}." if size > _LARGE_BYTES else ""
    return respell(
        f"samples.csv holds the draws of only the {len(contents.listed)} groups that the report lists. Those "
        f"of all {len(contents.fits):,} take {about}: ask with --all-samples."
    )


def _samples(fits: Sequence[Reportable], keys: Sequence[str]) -> Iterator[pd.DataFrame]:
    """In blocks: the fits' attributes that `keys` names, then a column per quantity."""
    names = list(dict.fromkeys(name for fit in fits for name in fit.samples.columns))
    header = distinct_names([*keys, *names])  # A quantity may itself be called method or group.
    yield pd.DataFrame(columns=header)
    step = _BLOCK.items(max((len(fit.samples) * len(names) for fit in fits), default=1))
    for first in range(0, len(fits), step):
        tick()
        block = fits[first : first + step]
        labels = np.array([[getattr(fit, key) for key in keys] for fit in block], dtype=object)
        labels = labels.repeat([len(fit.samples) for fit in block], axis=0)
        draws = pd.concat([fit.samples for fit in block], ignore_index=True).reindex(columns=names)
        yield pd.concat([pd.DataFrame(labels), draws], axis=1).set_axis(header, axis=1)


def _effects(contents: Contents) -> pd.DataFrame | None:
    """It has a column `group` already, so several fits add a first one, `fit`."""
    tables = {
        label: effects for label in contents.fits if (effects := contents.effects_of(label)) is not None
    }
    if not tables:
        return None
    table = pd.concat(tables, names=["fit", None]).reset_index(level=0).reset_index(drop=True)
    table.insert(table.columns.get_loc("median"), "level", contents.level)
    return table if len(contents.fits) > 1 or contents.grouped else table.drop(columns="fit")


def _diagnostics(fit: Reportable) -> dict[str, Any]:
    """A group's scalar diagnostics, for when run.json has no room for all groups."""
    row: dict[str, Any] = {
        "group": fit.group,
        "method": fit.method,
        "seed": fit.seed,
        "draws": len(fit.samples),
    }
    for name, value in fit.diagnostics.items():
        for key, scalar in value.items() if isinstance(value, dict) else [("", value)]:
            if isinstance(scalar, str | int | float):
                row.setdefault(f"{name} {key}".rstrip(), scalar)
    return row
