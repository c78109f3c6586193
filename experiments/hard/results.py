"""The tables and the figure of the hard designs."""

import math
from pathlib import Path

import pandas as pd

from deepfid.base.atomic import replacing, write_text
from deepfid.base.quantiles import tails
from deepfid.figures import style
from experiments.hard.designs import DESIGNS
from experiments.hard.peers import LEVEL

MOST = {0.9: 6.5, 0.95: 3.5, 0.99: 1.0}  # percent of misses on a side, at each level
METHODS = ("Wald", "profile", "lme4", "percentile", "deepfid")
_SHOWN = 22  # percent: a larger share is drawn at the edge


def shares(method: object, rows: pd.DataFrame, level: float) -> dict:
    """One method's misses and median length, from a row for each data set."""
    (low, high), confidence = tails(level), rows["confidence"]
    sides = {"above": (confidence < low).mean(), "below": (confidence > high).mean()}
    length = rows["length"].median() if level == LEVEL else math.nan
    return {"method": method, "level": level, **sides, "failed": confidence.isna().sum(), "length": length}


def collect(folder: Path) -> pd.DataFrame:
    """The finished designs, with misses in percent. A data set with no interval counts on both sides."""
    paths = [path for name in DESIGNS if (path := folder / name / "result.csv").exists()]
    table = pd.concat(map(pd.read_csv, paths), ignore_index=True)
    for side in ("above", "below"):
        table[side] = 100 * (table[side] + table["failed"] / table["datasets"])
    least = table["design"].map(lambda name: DESIGNS[name].least) * (table["level"] == LEVEL)
    sides, most = table[["above", "below"]].round(6), table["level"].map(MOST)
    return table.assign(met=(sides.max(axis=1) <= most) & (sides.min(axis=1) >= least))


def by_level(table: pd.DataFrame, folder: Path) -> str:
    """deepfid at each level. A cell reads above / below (median length), and is bold where it is off."""
    lines = []
    for name, rows in table[table["method"] == "deepfid"].groupby("design", sort=False):
        design, cells = DESIGNS[str(name)], [_cell(row) for _, row in rows.iterrows()]
        calibrated, seconds = rows["calibrated"].iloc[0], _seconds(folder, f"{name}/deepfid")
        lines.append([design.title, design.label, *cells, f"{calibrated:.0%}", f"{seconds:.0f}"])
    return _markdown([*(f"{level:.0%}" for level in MOST), "Calibrated", "CPU seconds"], lines)


def by_method(table: pd.DataFrame) -> str:
    """Every method at the 90% level, with cells as in `by_level`."""
    lines = []
    for name, rows in table[table["level"] == LEVEL].groupby("design", sort=False):
        methods, design = rows.set_index("method"), DESIGNS[str(name)]
        cells = [_cell(methods.loc[method]) if method in methods.index else "" for method in METHODS]
        lines.append([design.title, design.label, *cells])
    return _markdown(list(METHODS), lines)


def verdict(table: pd.DataFrame, folder: Path) -> str:
    """Which methods meet the target at every level, on how many designs, and at what cost."""
    met = table.groupby(["method", "design"], sort=False)["met"].all()
    counts = [f"{name} {rows.sum()} of {len(rows)}" for name, rows in met.groupby("method", sort=False)]
    missed = ", ".join(met["deepfid"].index[~met["deepfid"]]) or "none"
    ours, theirs = (_seconds(folder, f"*/{name}") / 60 for name in ("deepfid", "peers"))
    return (
        f"Designs that meet the target at every level: {'; '.join(counts)}. deepfid misses it on: {missed}. "
        f"CPU-minutes: deepfid {ours:.1f}, peers {theirs:.1f}.\n"
    )


def _seconds(folder: Path, pattern: str) -> float:
    return sum(float(path.read_text()) for path in folder.glob(f"{pattern}.seconds"))


def _markdown(columns: list[str], rows: list[list[str]]) -> str:
    lines = [["Design", "Quantity", *columns], ["---"] * 2 + ["--:"] * len(columns), *rows]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def _cell(row: pd.Series) -> str:
    digits = 2 if row["level"] == max(MOST) else 1  # there, rounding would hide a miss of the target
    sides = f"{row['above']:.{digits}f} / {row['below']:.{digits}f}"
    length = "open" if math.isinf(row["length"]) else f"{float(f'{row.length:.3g}'):g}"
    return f"{sides if row['met'] else f'**{sides}**'} ({length})"


def write(folder: Path) -> str:
    """hard.md and hard.png, from the designs that are finished. Returns the verdict."""
    table = collect(folder)
    summary = verdict(table, folder)
    write_text(folder / "hard.md", "\n".join([by_level(table, folder), by_method(table), summary]))
    _draw(table[table["level"] == LEVEL], folder)
    return summary


def _draw(table: pd.DataFrame, folder: Path) -> None:
    names = list(dict.fromkeys(table["design"]))
    figure, (axes,) = style.new_figure(size=(7.5, 1.2 + 0.3 * len(names)))
    axes.axvspan(-MOST[LEVEL], MOST[LEVEL], color=style.CONFIDENCE, alpha=0.35, linewidth=0)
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
