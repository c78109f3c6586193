"""What happens when the truth lies outside the training range? The nonlinear model, trained on 0 < mu < 6."""

import pandas as pd
from matplotlib.figure import Figure

from deepfid.figures import style
from experiments.paper import panels
from experiments.paper.workspace import VARIANTS, Workspace

TRUTHS = (3.0, 6.0, 9.0, 15.0, 30.0)
DRAWS = 400


def run(workspace: Workspace) -> None:
    theirs = workspace.setup("experiment=paper_nonlinear")
    methods = {f"AFC, {word}": ("afc", keys) for word, keys in VARIANTS.items()}
    rows = []
    for label, (method, more) in (methods | {"exact": ("exact", ())}).items():
        for truth in TRUTHS:
            keys = [theirs.ranges_key(), f"study.truths=[{{mu:{truth}}}]", f"study.draws={DRAWS}"]
            setup = workspace.setup("model=nonlinear_q3", *keys, *more)
            study = setup.study([method])
            (row,) = study.table().to_dict("records")
            doubts = study.diagnostics[method]["doubts"]
            row |= {
                "method": label,
                "warnings": ", ".join(f"{code} {count}" for code, count in doubts.items()),
            }
            rows.append(row)
    table = pd.DataFrame(rows)
    workspace.table("claim_outside", table.drop(columns=["parameter", "level", "mean"]))
    workspace.figure("claim_outside", _figure(table, theirs.ranges["mu"][1], setup.level))


def _figure(table: pd.DataFrame, trained_to: float, level: float) -> Figure:
    figure, (left, right) = style.new_figure(2)
    entries = {}
    for index, (label, rows) in enumerate(table.groupby("method", sort=False)):
        look = {"marker": "o", "ms": 3, "linewidth": 1.3, **style.line_style(index)}
        left.errorbar(rows["truth"], rows["coverage"], 1.96 * rows["coverage_se"], elinewidth=0.7, **look)
        (entries[label],) = right.plot(rows["truth"], rows["length"], **look)
    left.axhline(level, color=style.GREY, linewidth=0.8, linestyle=":")
    left.set(ylabel="coverage", ylim=(0, 1))
    right.set(ylabel="mean length", ylim=(0, None))
    for axes in (left, right):
        entries["training range"] = axes.axvspan(1, trained_to, color=style.PALE, linewidth=0)
        panels.logarithmic(axes, "x", list(TRUTHS))
        axes.set(xlabel="true mu", xlim=(TRUTHS[0] / 1.2, TRUTHS[-1] * 1.2))
    style.add_legend(figure, entries)
    return figure
