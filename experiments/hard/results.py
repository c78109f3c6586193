"""The table and the figure of the hard designs."""

import math
from pathlib import Path

import pandas as pd

from deepfid.base.atomic import replacing, write_text
from deepfid.figures import style
from experiments.hard.designs import DESIGNS

MOST = 6.5  # percent of misses on a side
METHODS = ("Wald", "profile", "lme4", "percentile", "deepfid")
_SHOWN = 22  # percent: a larger share is drawn at the edge


def shares(method: object, rows: pd.DataFrame) -> dict:
    """One method's misses and median length, from a row for each data set."""
    sides = {"above": (rows["side"] > 0).mean(), "below": (rows["side"] < 0).mean()}
    return {"method": method, **sides, "failed": rows["side"].isna().sum(), "length": rows["length"].median()}


def collect(folder: Path) -> pd.DataFrame:
    """The finished designs, with misses in percent. A data set with no interval counts on both sides."""
    table = pd.concat(
        pd.read_csv(path) for name in DESIGNS if (path := folder / name / "result.csv").exists()
    )
    for side in ("above", "below"):
        table[side] = 100 * (table[side] + table["failed"] / table["datasets"])
    least = table["design"].map(lambda name: DESIGNS[name].least)
    sides = table[["above", "below"]].round(6)
    return table.assign(met=(sides.max(axis=1) <= MOST) & (sides.min(axis=1) >= least))


def markdown(table: pd.DataFrame) -> str:
    """A cell reads above / below (median length), and is bold where it misses the target."""
    lines = [["Design", "Quantity", *METHODS, "Calibrated"], ["---"] * 2 + ["--:"] * (len(METHODS) + 1)]
    for name, rows in table.groupby("design", sort=False):
        own, design = rows.set_index("method"), DESIGNS[str(name)]
        cells = [_cell(own.loc[method]) if method in own.index else "" for method in METHODS]
        lines.append([design.title, design.label, *cells, f"{own.loc['deepfid', 'calibrated']:.0%}"])
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def _cell(row: pd.Series) -> str:
    sides = f"{row['above']:.1f} / {row['below']:.1f}"
    length = "open" if math.isinf(row["length"]) else f"{float(f'{row.length:.3g}'):g}"
    return f"{sides if row['met'] else f'**{sides}**'} ({length})"


def write(folder: Path) -> None:
    """hard.md and hard.png, from the designs that are finished."""
    table = collect(folder)
    write_text(folder / "hard.md", markdown(table))
    names = list(dict.fromkeys(table["design"]))
    figure, (axes,) = style.new_figure(size=(7.5, 1.2 + 0.3 * len(names)))
    axes.axvspan(-MOST, MOST, color=style.CONFIDENCE, alpha=0.35, linewidth=0)
    for method, marker, colour in zip(
        ("Wald", "profile", "percentile", "deepfid"),
        "x+1o",
        (*style.PALETTE[1:4], style.PALETTE[0]),
        strict=True,
    ):
        own = table[table["method"] == method]
        across = [*-own["below"].clip(upper=_SHOWN), *own["above"].clip(upper=_SHOWN)]
        axes.plot(across, [*map(names.index, own["design"])] * 2, marker, color=colour, label=method)
    axes.set_yticks(range(len(names)), [f"{DESIGNS[name].title}: {DESIGNS[name].label}" for name in names])
    ticks = [-_SHOWN, -15, -10, -5, 0, 5, 10, 15, _SHOWN]
    axes.set_xticks(ticks, [f"{abs(tick)}{'+' * (abs(tick) == _SHOWN)}" for tick in ticks])
    axes.set_xlabel("% of 90% intervals wholly below (left) and above (right) the truth")
    axes.invert_yaxis()
    style.add_legend(figure, {str(line.get_label()): line for line in axes.lines})
    with replacing(folder / "hard.png") as path:
        figure.savefig(path, format="png", dpi=110, bbox_inches="tight")
