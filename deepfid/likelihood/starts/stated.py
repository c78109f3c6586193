"""What the user's starts, bounds and fixed values mean for one table, and whether it can be fitted."""

from dataclasses import replace

from deepfid.base import limits
from deepfid.base.errors import InputError, ModelError
from deepfid.formula.curve_data import CurveData
from deepfid.formula.starts import Stated, is_fixed_at_zero, require_known, require_rows
from deepfid.formula.syntax.tree import pooled
from deepfid.formula.syntax.values import only_compared


def checked(written: CurveData, stated: Stated) -> CurveData:
    """The data with the model that is to be fitted, unless no search could place its parameters."""
    data, each = _without_zero_spreads(written, stated), by_level(written, stated)
    require_known(each.names, written.parameter_names)
    _check_size(data, [name for name in data.parameter_names if not each.is_fixed(name)])
    for name in only_compared(pooled(data.formula.curve)):
        if name in data.roles.parameters and not all(map(each.is_fixed, data.expanded([name]))):
            raise ModelError(
                f"{name!r} appears only in a comparison, so the curve jumps and has no derivative in it.",
                f"Fix it; join the pieces, as max(x - {name}, 0) does; or use logistic((x - {name})/w).",
            )
    return data


def by_level(data: CurveData, stated: Stated) -> Stated:
    """What is said of an indexed parameter holds for each level of which nothing else is said."""
    inherited = {level: item for name, item in stated.parameters.items() for level in data.expanded([name])}
    each = Stated({level: stated.parameters.get(level, item) for level, item in inherited.items()}, {})
    for name in stated.names:
        for level in data.expanded([name]):
            each = each.within(level, *stated.interval(name))
    return each


def _without_zero_spreads(data: CurveData, stated: Stated) -> CurveData:
    """Random effects with a spread fixed at 0 are left out, and so is a dispersion of 0."""
    zeros = {name for name, item in stated.parameters.items() if is_fixed_at_zero(item)}
    if not zeros:
        return data
    terms = [
        term._replace(parameters=kept)
        for term in data.terms
        if (kept := tuple(name for name in term.parameters if term.spread(name) not in zeros))
    ]
    simpler = data.noise_spec.family.without_spread()
    if simpler is not None and data.roles.scale in zeros:
        roles = data.roles._replace(noise_parameters=[], scale=None)
        roles = (
            roles._replace(further=roles.further[1:]) if simpler.has_trials else roles._replace(second=None)
        )
        return replace(data, terms=terms, noise_spec=replace(data.noise_spec, kind=simpler.name), roles=roles)
    return replace(data, terms=terms)


def _check_size(data: CurveData, free: list[str]) -> None:
    rows = len(data.frame)
    if data.effects is not None:
        noise_parameters = data.expanded(data.roles.noise_parameters)
        free_scale = any(name in free for name in noise_parameters) and not data.noise_spec.support.discrete
        data.effects.check(data.roles.indexed, free_scale)
    require_rows(rows, free)
    if len(free) > limits.PARAMETERS or len(free) * rows > limits.JACOBIAN_VALUES:
        raise InputError(
            f"{len(free):,} parameters and {rows:,} rows are past the limit of "
            f"{limits.PARAMETERS:,} parameters, or of {limits.JACOBIAN_VALUES:,} for their product.",
            "Fit fewer.",
        )
