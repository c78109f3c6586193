"""A spread that is fixed at 0 removes its part of the model, so the simpler model is what gets fitted."""

from dataclasses import replace

from deepfid.formula.curve_data import CurveData
from deepfid.formula.curve_noise import NoiseSpec
from deepfid.formula.starts import Stated, is_fixed_at_zero


def without_vanished(data: CurveData, stated: Stated) -> CurveData:
    """Random effects of no spread are left out, and counts of no dispersion are Poisson."""
    vanished = {name for name, parameter in stated.parameters.items() if is_fixed_at_zero(parameter)}
    if not vanished:
        return data
    terms = [
        term._replace(parameters=kept)
        for term in data.terms
        if (kept := tuple(name for name in term.parameters if term.spread(name) not in vanished))
    ]
    simpler = data.noise_spec.family.without_spread()
    if simpler is not None and data.roles.scale in vanished:
        roles = data.roles._replace(second=None, noise_parameters=[], scale=None)
        return replace(data, terms=terms, noise_spec=NoiseSpec(simpler.name), roles=roles)
    return replace(data, terms=terms)
