"""The table of marginal means. One that the data cannot determine is NaN, and says so."""

from deepfid.base.limits import share
from deepfid.formula.terms.linear_parts import is_estimable
from deepfid.frames.columns import label_of
from deepfid.results.factors.analysis import Analysis, Answer
from deepfid.results.factors.estimates import Estimands, estimates_table, unchanged
from deepfid.results.factors.grid import RISING_LINKS, Grid


def means_table(analysis: Analysis, grid: Grid, level: float, link_scale: bool) -> Answer:
    cells = [", ".join(map(label_of, cell)) for cell in grid.cells.to_numpy()]
    if link_scale or grid.link in RISING_LINKS:
        subject = "the mean" if grid.link == "identity" else f"the {grid.link} of the mean"
        shown = unchanged if link_scale else grid.on_response_scale
        means = Estimands([f"{subject} at {cell}" for cell in cells], grid.means, shown)
    else:
        means = Estimands([f"the mean at {cell}" for cell in cells], grid.response_means)
    estimable = is_estimable(grid.defects)
    table, doubts = estimates_table(analysis, grid.cells, means, estimable, share("level", level), False)
    on_link = f", on the {grid.link} scale" if link_scale and grid.link != "identity" else ""
    if grid.cut_link:
        on_link = f", as shifts of the grades on the {grid.cut_link} scale"
    table.attrs["description"] = f"Means of {grid.describe()}{on_link}"
    return table, doubts
