"""How many cycles a wave might make over the range of a column, from the periodogram of the response."""

import numpy as np

_OVERSAMPLING = 8  # frequencies tried for each that the range can resolve, so that one lands on the peak
_CELLS_PER_CYCLE = 8  # of the grid that uneven places are rounded to; the phase is then off by under 1/16
_MOST_CYCLES = 20_000  # bounds the size of the transform
_FEWEST_CYCLES = 0.2  # a shorter piece of a wave is a parabola
_FROM_PEAKS = 0.6  # of the draws; the others serve a wave that a stronger one hides


def draw_cycles(places: np.ndarray, response: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Numbers of cycles, none past half a cycle for each typical step, where the aliases begin."""
    distinct = np.unique(places)
    if len(distinct) < 3:
        return rng.uniform(_FEWEST_CYCLES, 1, count)
    span = distinct[-1] - distinct[0]
    most = min(span / np.median(np.diff(distinct)) / 2, _MOST_CYCLES)
    along, cells = (places - distinct[0]) / span, int(_CELLS_PER_CYCLE * most) + 1
    detrended = response - np.polynomial.Polynomial.fit(along, response, 1)(along)
    gridded = np.bincount(np.rint(along * cells).astype(int), detrended / (np.abs(detrended).max() or 1.0))
    power = np.abs(np.fft.rfft(gridded, _OVERSAMPLING * cells)[1 : int(_OVERSAMPLING * most) + 1]) ** 2
    chances = power**2 + np.finfo(float).tiny
    peaks = (1 + rng.choice(len(power), count, p=chances / chances.sum())) / _OVERSAMPLING
    anywhere = np.exp(rng.uniform(np.log(_FEWEST_CYCLES), np.log(most), count))
    return np.where(rng.random(count) < _FROM_PEAKS, peaks, anywhere)
