"""The terms of a network's loss by epoch. A gap between the lines means too few simulations."""

from collections.abc import Mapping, Sequence

from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from deepfid.figures import scales, style

_TERMS = {
    "data": "error of the rebuilt data",
    "parameters": "error of the parameters",
    "focus": "distance, in the second round",
    "estimate": "loss, against the round's range",
}
_SPLITS = ("training", "validation")


def loss_plot(history: Sequence[Mapping[str, float]]) -> Figure:
    """A panel for each term in the history of an `FAE` or an `Estimator`. A black box has no data term."""
    columns = dict.fromkeys(column for row in history for column in row)
    terms = [column.removesuffix("/training") for column in columns if column.endswith("/training")]
    figure, panels = style.new_figure(len(terms))
    for axes, term in zip(panels, terms, strict=True):
        rows = [row for row in history if f"{term}/training" in row]
        epochs = [row["epoch"] for row in rows]
        for index, split in enumerate(_SPLITS):
            losses = [row[f"{term}/{split}"] for row in rows]
            axes.plot(epochs, losses, linewidth=1.6, marker=".", markersize=4, **style.line_style(index))
        axes.set(xlabel="epoch", ylabel=_TERMS.get(term) or style.label(term))
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
        if max(losses) > scales.LOG_RATIO * min(losses) > 0:
            scales.use_logarithm(axes.yaxis)
    style.add_legend(figure, dict(zip(_SPLITS, panels[0].lines, strict=True)))
    return figure
