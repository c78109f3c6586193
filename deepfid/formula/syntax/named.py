"""The named curves. In a formula, `michaelis_menten(conc)` stands for that row with conc in place of x."""

from typing import NamedTuple


class NamedCurve(NamedTuple):
    """`positive` lists the parameters that are above zero by their meaning, or to rule out a mirror image.

    `order` rules out a twin, and `known` lists what the user must give.
    """

    formula: str
    positive: str
    meaning: str
    order: str = ""
    known: str = ""


# The two rates at which a drug leaves two compartments, and the share of a dose that goes with each.
_TOTAL = "(ke + k12 + k21)"
_GAP = f"sqrt({_TOTAL}^2 - 4*ke*k21)"
_FAST, _SLOW = f"(({_TOTAL} + {_GAP})/2)", f"(2*ke*k21/({_TOTAL} + {_GAP}))"


def _two_compartments(phase: str) -> str:
    fast, slow = (phase.format(rate=rate) for rate in (_FAST, _SLOW))
    return f"dose/V*(({_FAST} - k21)*{fast} + (k21 - {_SLOW})*{slow})/{_GAP}"


_ABSORBED = "ka*(exp(-{rate}*x) - exp(-ka*x))/(ka - {rate})"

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
    "one_compartment_iv": NamedCurve(
        "dose/V*exp(-ke*x)", "V ke", "a concentration after a bolus; the clearance is ke*V", known="dose"
    ),
    "one_compartment_oral": NamedCurve(
        "dose/V*" + _ABSORBED.format(rate="ke"),
        "V ka ke",
        "the same for a dose that is absorbed at the rate ka, with ka > ke",
        order="ka > ke",
        known="dose",
    ),
    "two_compartment_iv": NamedCurve(
        _two_compartments("exp(-{rate}*x)"),
        "V ke k12 k21",
        "a bolus that passes to the tissues at the rate k12, and returns at k21",
        known="dose",
    ),
    "two_compartment_oral": NamedCurve(
        _two_compartments(_ABSORBED),
        "V ka ke k12 k21",
        "the same for an absorbed dose; ka is the faster of two rates that could trade places",
        order=f"ka > {_FAST} | {_SLOW} < ka < k21",
        known="dose",
    ),
}


def _shown(formula: str) -> str:
    short = formula.replace(_FAST, "a").replace(_SLOW, "b").replace(_GAP, "(a - b)")
    return short if short == formula else f"{short}\n    where a > b, a + b = {_TOTAL[1:-1]} and a*b = ke*k21"


def describe_curves() -> str:
    """The table as text."""
    entries = [
        f"{name}(x{', dose=...' * bool(curve.known)}) = {_shown(curve.formula)}\n    {curve.meaning}"
        + (f". Above 0: {', '.join(curve.positive.split())}" if curve.positive else "")
        for name, curve in CURVES.items()
    ]
    example = 'Use one as in "y ~ floor + power(t)", or with your own names: "y ~ power(t, exponent=b)".'
    return "\n".join([*entries, "", example])
