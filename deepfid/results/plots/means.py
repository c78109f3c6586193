"""What to draw of a fit's factors: the means of each, and those of each pair that interacts."""

from collections.abc import Callable

import pandas as pd
from matplotlib.figure import Figure

from deepfid.base.errors import InputError
from deepfid.figures.intervals import means_plot
from deepfid.formula.curve import Curve
from deepfid.formula.terms.coding import column_of
from deepfid.formula.terms.predictor import WHOLE
from deepfid.results.factors.grid import Grid

MOST_LABELS, MOST_LINES = 40, 7  # along the axis, and in the legend
_MOST_FIGURES = 6  # of each kind, in a report

MeansOf = Callable[[Grid], pd.DataFrame]


def plot_means(grid: Grid, table: pd.DataFrame, level: float) -> Figure:
    keys = table.iloc[:, : len(grid.factors) + len(grid.by)].map(
        lambda value: f"{value:g}" if isinstance(value, float) else value
    )
    along, lines = keys.iloc[:, : len(grid.factors)], keys.iloc[:, len(grid.factors) :]
    ticks = [", ".join(row) for row in along.to_numpy()]
    series = [
        ", ".join(f"{name} {label}" for name, label in zip(grid.by, row, strict=True))
        for row in lines.to_numpy()
    ]
    if len(set(ticks)) > MOST_LABELS or len(set(series)) > MOST_LINES:
        cause = f"A plot holds {MOST_LABELS} labels along its axis and {MOST_LINES} lines."
        raise InputError(cause, "Exchange the factors, or choose some labels with the option at.")
    shown = table[["median", "lower", "upper", "interval"]].assign(tick=ticks, series=series)
    subject = (grid.of or grid.curve.response) + f", {grid.cut_link} shift" * bool(grid.cut_link)
    return means_plot(shown, ", ".join(grid.factors), subject, level, table.attrs["description"])


def for_report(curve: Curve, means_of: MeansOf, level: float) -> dict[str, Figure]:
    """For the factors of linear terms, and for indexed parameters. One with too many labels is left out."""
    alone: list[tuple[str | None, str, str | None]] = []
    paired: list[tuple[str | None, str, str | None]] = []
    linear, levels = curve.data.linear, curve.data.levels
    for parameter, predictor in ({} if linear is None else linear.predictors).items():
        of = None if parameter == WHOLE else parameter
        for product in predictor.terms.products:
            factors = [column_of(variable) for variable in product if variable in predictor.coding.levels]
            alone += [(of, factor, None) for factor in factors]
            if len(factors) == 2:
                fewer, more = sorted(factors, key=lambda factor: len(levels[factor]))
                paired.append((of, more, fewer))
    roles = curve.data.roles
    alone += [(name, column, None) for name, column in roles.indexed.items() if name in roles.parameters]
    figures = {}
    shown = [case for cases in (alone, paired) for case in list(dict.fromkeys(cases))[:_MOST_FIGURES]]
    for of, factor, by in shown:
        if not (1 < len(levels[factor]) <= MOST_LABELS and (by is None or len(levels[by]) <= MOST_LINES)):
            continue
        try:
            table = means_of(grid := Grid(curve, factor, by, None, of))
        except InputError:  # The other factors have too many combinations.
            continue
        if table["median"].notna().any():
            subject = f"The interaction of {factor} and {by}" if by else f"The means by {factor}"
            figures[subject + (f", in {of}" if of else "")] = plot_means(grid, table, level)
    return figures
