"""A coverage table for people: in the terminal, CSV, Markdown and LaTeX.

`table` has the columns of coverage.csv. `quoted` is `paper_values(model)`: where one of its rows has
the same method, parameter and truth, the paper's values stand beside ours, labelled as quoted.
"""

from pathlib import Path

import pandas as pd

from deepfid.base import text
from deepfid.base.atomic import write_text
from deepfid.base.digits import number, percent
from deepfid.files import paper_values

_KEYS = ["method", "parameter", "truth"]
_STATISTICS = ("coverage", "length", "mean", "median")
_SIDES = ("above", "below")
_TEXT_COLUMNS = 2  # method and parameter, which are aligned left


def write_tables(
    folder: str | Path, table: pd.DataFrame, quoted: pd.DataFrame | None = None, stem: str = "coverage"
) -> list[Path]:
    """Write `stem.csv`, `stem.md` and `stem.tex` into `folder`, and return their paths."""
    paths = [Path(folder) / f"{stem}.{suffix}" for suffix in ("csv", "md", "tex")]
    text.write_csv(beside_paper(table, quoted), paths[0])
    write_text(paths[1], to_markdown(table, quoted))
    write_text(paths[2], to_latex(table, quoted))
    return paths


def beside_paper(table: pd.DataFrame, quoted: pd.DataFrame | None) -> pd.DataFrame:
    """The table with `quoted_...` columns added, if the paper has any of its rows at its level."""
    if quoted is None:
        return table
    theirs = quoted.assign(level=paper_values.LEVEL).set_index([*_KEYS, "level"]).astype(str)
    joined = table.join(theirs.add_prefix("quoted_"), on=[*_KEYS, "level"])
    return joined if joined["quoted_table"].notna().any() else table


def to_terminal(table: pd.DataFrame, quoted: pd.DataFrame | None = None) -> str:
    """The table as aligned text."""
    caption, rows = _layout(table, quoted)
    cells = [[text.one_line(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    formats = [f"{'<' if index < _TEXT_COLUMNS else '>'}{width}" for index, width in enumerate(widths)]
    lines = ["  ".join(map(format, row, formats)).rstrip() for row in cells]
    return "\n".join([*caption, *lines])


def to_markdown(table: pd.DataFrame, quoted: pd.DataFrame | None = None) -> str:
    """The table in Markdown, under its caption."""
    caption, (head, *body) = _layout(table, quoted)
    rule = ["---" if index < _TEXT_COLUMNS else "---:" for index in range(len(head))]
    escaped = [[*map(text.markdown, row[:_TEXT_COLUMNS]), *row[_TEXT_COLUMNS:]] for row in body]
    lines = [f"| {' | '.join(row)} |" for row in [head, rule, *escaped]]
    return "\n".join([" ".join(caption), "", *lines, ""])


def to_latex(table: pd.DataFrame, quoted: pd.DataFrame | None = None) -> str:
    """The table as a LaTeX float that needs no package."""
    caption, rows = _layout(table, quoted)
    head, *body = (" & ".join(map(text.latex, row)) + r" \\" for row in rows)
    columns = "l" * _TEXT_COLUMNS + "r" * (len(rows[0]) - _TEXT_COLUMNS)
    opening = [r"\begin{table}", r"\centering\footnotesize", rf"\caption{{{text.latex(' '.join(caption))}}}"]
    tabular = [
        rf"\begin{{tabular}}{{{columns}}}",
        r"\hline",
        head,
        r"\hline",
        *body,
        r"\hline",
        r"\end{tabular}",
    ]
    return "\n".join([*opening, *tabular, r"\end{table}", ""])


def _layout(table: pd.DataFrame, quoted: pd.DataFrame | None) -> tuple[list[str], list[list[str]]]:
    """The caption's sentences, and the cells with the heading first."""
    joined = beside_paper(table, quoted)
    levels = " and ".join(percent(level) for level in table["level"].unique())
    counts = " or ".join(f"{count:,}" for count in table["datasets"].unique())
    caption = [f"{levels} intervals on {counts} simulated data sets each; Monte Carlo errors in parentheses."]
    head = [*_KEYS, *_STATISTICS, "short"]
    if "quoted_table" in joined:
        numbers = " and ".join(joined["quoted_table"].dropna().unique())
        caption.append(
            f"Columns marked 'paper' are quoted from Li and Hannig's Table {numbers}, not computed."
        )
        head = [*_KEYS, *(title for name in _STATISTICS for title in (name, "paper")), "short"]
    head += [name for name in _SIDES if name in table]
    return caption, [head, *(_cells(row) for row in joined.to_dict("records"))]


def _cells(row: dict) -> list[str]:
    # Averages of many data sets are known to a small part of one interval's length.
    precision = row["length"] / 20
    ours = {name: number(row[name], precision) if pd.notna(row[name]) else "-" for name in _STATISTICS[1:]}
    ours["coverage"] = f"{row['coverage']:.3f} ({row['coverage_se']:.3f})"
    if pd.notna(row.get("length_se")):
        ours["length"] += f" ({number(row['length_se'])})"
    cells = [
        str(row["method"]),
        str(row["parameter"]),
        number(row["truth"], 0 if _is_round(row) else precision),
    ]
    for name in _STATISTICS:
        cells.append(ours[name])
        if (theirs := row.get(f"quoted_{name}")) is not None:
            cells.append(theirs if pd.notna(theirs) else "")
    return [*cells, str(row["short"]), *(f"{row[name]:.3f}" for name in _SIDES if name in row)]


def _is_round(row: dict) -> bool:
    """Whether the truth has at most six digits, as when a user typed it and no fit estimated it."""
    return float(f"{row['truth']:.6g}") == row["truth"]
