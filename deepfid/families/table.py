"""Every response distribution, by the name that users give it."""

from deepfid.base.errors import InputError, suggest
from deepfid.families.distributions.beta import Beta
from deepfid.families.distributions.betabinomial import BetaBinomial
from deepfid.families.distributions.binomial import Binomial
from deepfid.families.distributions.extreme import GeneralizedExtreme, GeneralizedPareto
from deepfid.families.distributions.gamma import Gamma
from deepfid.families.distributions.gumbel import Gumbel
from deepfid.families.distributions.laplace import Laplace
from deepfid.families.distributions.lognormal import Lognormal
from deepfid.families.distributions.negbin import NegativeBinomial
from deepfid.families.distributions.normal import Normal, Proportional
from deepfid.families.distributions.ordinal import Ordinal
from deepfid.families.distributions.poisson import Poisson
from deepfid.families.distributions.student import Student
from deepfid.families.distributions.weibull import Exponential, Weibull
from deepfid.families.family import Family

TABLE: tuple[Family, ...] = (
    Normal(),
    Proportional(),
    Laplace(),
    Student(),
    Lognormal(),
    Weibull(),
    Gamma(),
    Exponential(),
    Gumbel(),
    GeneralizedExtreme(),
    GeneralizedPareto(),
    Poisson(),
    NegativeBinomial(),
    Binomial(),
    BetaBinomial(),
    Ordinal(),
    Beta(),
)
NOISES = {family.name: family for family in TABLE if family.words}
COLUMN_FAMILIES = {family.name: family for family in TABLE if family.column_parameters}
WITH_TRIALS = [family.name for family in TABLE if family.has_trials]
# By the name of each family that another extends with a spread, that other.
OVERDISPERSED = {simpler.name: family for family in TABLE if (simpler := family.without_spread())}


def noise_family(name: str) -> Family:
    """The family of this name, as noise about a curve."""
    return _named(name, NOISES, "noise")


def column_family(name: str) -> Family:
    """The family of this name, for one column."""
    return _named(name, COLUMN_FAMILIES, "family")


def _named(name: str, choices: dict[str, Family], role: str) -> Family:
    for family in choices.values():
        if isinstance(name, str) and name in (family.name, *family.aliases):
            return family
    raise InputError(f"The {role} {name!r} is unknown.", suggest(str(name), choices))
