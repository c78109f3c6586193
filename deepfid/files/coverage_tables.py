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
from deepfid.files.csv_tables import write_csv
from deepfid.report.tables import Cells, as_text, cells_of, labels_of

_KEYS = ["method", "parameter", "truth"]
_STATISTICS = ("coverage", "length", "mean", "median")
_SIDES = ("above", "below")
_TEXT_COLUMNS = 2  # method and parameter, which are aligned left


def write_tables(
    folder: str | Path, table: pd.DataFrame, quoted: pd.DataFrame | None = None, stem: str = "coverage"
) -> list[Path]:
    """Write `stem.csv`, `stem.md` and `stem.tex` into `folder`, and return their paths."""
    paths = [Path(folder) / f"{stem}.{suffix}" for suffix in ("csv", "md", "tex")]
    write_csv(beside_paper(table, quoted), paths[0])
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
    caption, cells = _layout(table, quoted)
    return as_text("\n".join(caption), cells, left=_TEXT_COLUMNS)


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
    ruled = [r"\hline", head, r"\hline", *body, r"\hline"]
    return "\n".join(
        [*opening, rf"\begin{{tabular}}{{{columns}}}", *ruled, r"\end{tabular}", r"\end{table}", ""]
    )


def _layout(table: pd.DataFrame, quoted: pd.DataFrame | None) -> tuple[list[str], Cells]:
    """The caption's sentences, and the cells with the heading first."""
    joined = beside_paper(table, quoted)
    levels = " and ".join(percent(level) for level in table["level"].unique())
    counts = " or ".join(f"{count:,}" for count in table["datasets"].unique())
    caption = [f"{levels} intervals on {counts} simulated data sets each; Monte Carlo errors in parentheses."]
    if "quoted_table" in joined:
        numbers = " and ".join(joined["quoted_table"].dropna().unique())
        caption.append(
            f"Columns marked 'paper' are quoted from Li and Hannig's Table {numbers}, not computed."
        )
    header, *body = cells_of([_texts(row) for row in joined.to_dict("records")])
    return caption, [["paper" if name.startswith("quoted_") else name for name in header], *body]


def _texts(row: dict) -> dict[str, str]:
    # Averages of many data sets are known to a small part of one interval's length.
    precision = row["length"] / 20
    typed = float(f"{row['truth']:.6g}") == row["truth"]  # A truth that a fit estimated has more digits.
    texts = labels_of(row, "method", "parameter") | {"truth": number(row["truth"], 0 if typed else precision)}
    for name in _STATISTICS:
        texts[name] = number(row[name], precision) if pd.notna(row[name]) else "-"
        if (quoted := f"quoted_{name}") in row:
            texts[quoted] = row[quoted] if pd.notna(row[quoted]) else ""
    texts["coverage"] = f"{row['coverage']:.3f} ({row['coverage_se']:.3f})"
    if pd.notna(row.get("length_se")):
        texts["length"] += f" ({number(row['length_se'])})"
    texts |= labels_of(row, "short") | {name: f"{row[name]:.3f}" for name in _SIDES if name in row}
    if pd.notna(row.get("null")):
        texts["null"] = number(row["null"], 0)
        texts["rejection"] = f"{row['rejection']:.3f} ({row['rejection_se']:.3f})"
    return texts
