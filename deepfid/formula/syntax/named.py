"""The named curves. In a formula, `michaelis_menten(conc)` stands for that row with conc in place of x."""

from typing import NamedTuple


class NamedCurve(NamedTuple):
    """`positive` lists the parameters that are above zero by their meaning, or to rule out a mirror image."""

    formula: str
    positive: str
    meaning: str


CURVES = {
    "exponential_decay": NamedCurve("initial*exp(-k*x)", "k", "falls to 0; the half-life is log(2)/k"),
    "exponential_rise": NamedCurve("plateau*(1 - exp(-k*x))", "k", "rises from 0 to the plateau"),
    "two_exponentials": NamedCurve("a1*exp(-k1*x) + a2*exp(-k2*x)", "k1 k2", "a fast and a slow decay"),
    "michaelis_menten": NamedCurve("Vmax*x/(Km + x)", "Km", "saturates; half of Vmax at x = Km"),
    "logistic4": NamedCurve(
        "left + (right - left)/(1 + (ec50/x)^hill)",
        "ec50 hill",
        "dose-response, from left at dose 0 to right at high doses; halfway at ec50",
    ),
    "logistic5": NamedCurve(
        "right + (left - right)/(1 + (x/location)^hill)^asymmetry",
        "location hill asymmetry",
        "logistic4 with unlike bends; location is ec50 only if asymmetry is 1",
    ),
    "logistic_growth": NamedCurve(
        "capacity*logistic(k*(x - midpoint))", "", "S-shaped; half of the capacity at the midpoint"
    ),
    "gompertz": NamedCurve(
        "capacity*exp(-exp(-k*(x - inflection)))", "", "S-shaped; steepest at 37% of the capacity"
    ),
    "power": NamedCurve("coefficient*x^exponent", "", "a straight line on logarithmic axes"),
    "gaussian_peak": NamedCurve(
        "amplitude*exp(-((x - centre)/width)^2/2)", "width", "width is the standard deviation"
    ),
    "lorentzian_peak": NamedCurve(
        "amplitude/(1 + ((x - centre)/width)^2)", "width", "width is the half width at half height"
    ),
    "sine": NamedCurve(
        "baseline + amplitude*sin(2*pi*x/period + phase)", "amplitude period", "the phase is in radians"
    ),
    "broken_stick": NamedCurve(
        "level + slope1*min(x - knot, 0) + slope2*max(x - knot, 0)",
        "",
        "two lines that meet at x = knot, y = level",
    ),
}


def describe_curves() -> str:
    """The table as text."""
    entries = [
        f"{name}(x) = {curve.formula}\n    {curve.meaning}"
        + (f". Above 0: {', '.join(curve.positive.split())}" if curve.positive else "")
        for name, curve in CURVES.items()
    ]
    example = 'Use one as in "y ~ floor + power(t)", or with your own names: "y ~ power(t, exponent=b)".'
    return "\n".join([*entries, "", example])
