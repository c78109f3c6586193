"""The range that an axis shows, and whether it is logarithmic."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import FormatStrFormatter, LogLocator, NullLocator, SymmetricalLogLocator

LOG_RATIO = 10  # values that span an order of magnitude are read better on a logarithmic axis
LOG_SKEW = 8  # an upper end over the median, past which a linear axis squeezes the bulk into a corner
# The tail outside the view is this many times smaller than that outside the interval, so a curve's ends show.
_FAR_TAIL = 25
_FEWEST_TICKS = 3  # from two, a reader cannot tell that an axis is logarithmic


class _LogTicks(LogLocator):
    """Powers of ten, and over a short range some multiples of those."""

    def tick_values(self, vmin: float, vmax: float) -> Sequence[float]:
        for subs in ((1.0,), (1.0, 3.0), (1.0, 2.0, 5.0)):
            ticks = np.array(LogLocator(subs=subs, numticks=6).tick_values(vmin, vmax))
            if ((vmin <= ticks) & (ticks <= vmax)).sum() >= _FEWEST_TICKS:
                break
        return list(ticks)


def frame_draws(axis: Axis, samples: Sequence[np.ndarray], level: float = 0.9) -> None:
    """Set an axis to show the bulk of each sample and its interval at `level`, however heavy the tails.

    Positive draws that span orders of magnitude get a logarithmic axis. Otherwise the view ends at
    most one interval's length beyond the interval, and a heavy tail runs off the edge.
    """
    tail = min((1 - level) / 2, 0.05)
    probabilities = [tail / _FAR_TAIL, tail, 0.5, 1 - tail, 1 - tail / _FAR_TAIL]
    points = np.array([np.quantile(sample[np.isfinite(sample)], probabilities) for sample in samples])
    far_low, low, median, high, far_high = points.T
    if far_low.min() > 0 and (high / median).max() > LOG_SKEW:
        ends = np.maximum(far_low, low / LOG_RATIO).min(), np.minimum(far_high, high * LOG_RATIO).max()
        use_logarithm(axis)
    else:
        ends = np.maximum(far_low, 2 * low - high).min(), np.minimum(far_high, 2 * high - low).max()
    if ends[0] < ends[1]:
        axis.axes.set(**{"xlim" if axis is axis.axes.xaxis else "ylim": ends})


def frame_data(axes: Axes, values: np.ndarray, spans: float) -> None:
    """Keep the vertical view within `spans` times the values' range of them, however far a band reaches."""
    scale = axes.yaxis.get_transform()
    scaled = scale.transform(values[values > 0] if axes.get_yscale() == "log" else values)
    finite = scaled[np.isfinite(scaled)]
    span = np.ptp(finite)
    least, most = finite.min() - spans * span, finite.max() + spans * span
    view_low, view_high = scale.transform(np.array(axes.get_ylim()))
    if span > 0 and (view_low < least or view_high > most):
        panels = axes.get_shared_y_axes().get_siblings(axes)
        drawn = scale.transform(np.ravel([panel.dataLim.intervaly for panel in panels]))
        view = max(drawn.min() - span / 10, least), min(drawn.max() + span / 10, most)
        axes.set_ylim(*scale.inverted().transform(np.array(view)))


def use_logarithm(axis: Axis, values: np.ndarray | None = None) -> None:
    """Make an axis logarithmic, with plain numbers. A 0 among `values` stands a decade below the others."""
    set_scale = axis.axes.set_xscale if axis is axis.axes.xaxis else axis.axes.set_yscale
    if values is None or values.min() > 0:
        set_scale("log")
        axis.set_major_locator(_LogTicks())
    else:
        decade = 10 ** round(math.log10(values[values > 0].min()))
        set_scale("symlog", linthresh=decade, linscale=1)
        ticks = SymmetricalLogLocator(base=10, linthresh=decade)
        ticks.set_params(numticks=7)
        axis.set_major_locator(ticks)
    axis.set_major_formatter(FormatStrFormatter("%g"))
    axis.set_minor_locator(NullLocator())
