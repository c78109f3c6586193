"""Tables of tests, means and contrasts, as people read them."""

import math
from collections.abc import Mapping
from typing import Any

import pandas as pd

from deepfid.frames.columns import label_of
from deepfid.report.tables import Appendix, cells_of, interval_columns

_LEAST_P = 1e-4  # a smaller one is shown as a bound, since a simulated tail is extrapolated there
_NUMBERS = ("level", "median", "lower", "upper", "interval", "p")


def tests_appendix(table: pd.DataFrame) -> Appendix:
    """From the columns of `anova`, perhaps after `group`."""
    rows = [
        {name: str(row[name]) for name in ("group", "term", "df") if name in row}
        | {"error df": _optional(row["error_df"], "g"), "statistic": _optional(row["statistic"], ".4g")}
        | {"p": _p(row["p"]), "test": row["test"]}
        for row in table.to_dict("records")
    ]
    if table["error_df"].isna().all():
        rows = [{name: text for name, text in row.items() if name != "error df"} for row in rows]
    note = (
        "Each term is tested after all that do not contain it. An F test is exact. LR is twice the log "
        "likelihood ratio, referred to simulations at the best fit without the term or, with many rows, to "
        "chi-squared."
    )
    return Appendix("tests", "Tests", note, cells_of(rows), table)


def intervals_appendix(name: str, heading: str, note: str, table: pd.DataFrame) -> Appendix:
    """From the columns of means, contrasts or limits, with their `level`."""
    keys = [column for column in table if column not in _NUMBERS]
    return Appendix(
        name, heading, note, cells_of([_row(row, keys) for row in table.to_dict("records")]), table
    )


def _row(row: Mapping[Any, Any], keys: list[str]) -> dict[str, str]:
    labels = {key: format(row[key], "g") if isinstance(row[key], float) else str(row[key]) for key in keys}
    median, lower, upper = (row.get(end, math.nan) for end in ("median", "lower", "upper"))
    if "running" in row or isinstance(lower, str):  # They are counts or grades.
        numbers = dict(
            zip(interval_columns(row["level"], 0, 0, 0), map(label_of, (median, lower, upper)), strict=True)
        )
    else:
        numbers = interval_columns(row["level"], lower, median, upper)
    if pd.isna(lower):
        numbers = dict.fromkeys(numbers, "")
    if "median" not in row:
        del numbers["median"]
    return labels | numbers | ({"p": _p(row["p"])} if "p" in row else {}) | {"interval": row["interval"]}


def _optional(value: float, digits: str) -> str:
    return "" if math.isnan(value) else format(value, digits)


def _p(value: float) -> str:
    return f"<{_LEAST_P:g}" if value < _LEAST_P else _optional(value, ".2g")
