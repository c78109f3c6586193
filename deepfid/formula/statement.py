"""All that was said of a formula's model, before any rows: the same for Python and for the command."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import fields
from typing import Any, NamedTuple

import pandas as pd

from deepfid.base.errors import InputError
from deepfid.families.table import noise_family
from deepfid.formula.curve_data import CurveData, curve_data
from deepfid.formula.curve_noise import NOISE_OPTIONS, NoiseSpec
from deepfid.formula.dynamics.mean import MEAN_OPTIONS, Mean
from deepfid.formula.grouping import Term, parse_terms
from deepfid.formula.responses import Recorded
from deepfid.formula.syntax.parser import Formula
from deepfid.formula.terms.predictor import WHOLE
from deepfid.formula.terms.regression import Regression, link_of
from deepfid.formula.terms.stated import LabelOrder, StatedTerms, parse_linear

_RECORDED = tuple(item.name for item in fields(Recorded))
MODEL_OPTIONS = ("noise", *NOISE_OPTIONS, "random", "linear", "reference", *_RECORDED, *MEAN_OPTIONS)
NAMING_A_COLUMN = ("by", "scale", "trials", "entry", *_RECORDED)  # a dot does not stand for their columns


class Statement(NamedTuple):
    """In `formula`, the parameters that have `linear` terms are still names."""

    formula: Formula
    noise_spec: NoiseSpec
    random: Sequence[Term]
    recorded: Recorded
    linear: StatedTerms

    @classmethod
    def of(
        cls, model: str | Regression, options: Mapping[str, Any], columns: Collection[str], order: LabelOrder
    ) -> "Statement":
        """From a curve's text or a regression, and any of MODEL_OPTIONS."""
        given = dict.fromkeys(MODEL_OPTIONS) | dict(options)
        if isinstance(model, Regression):
            given |= model.options(given, columns)
        noise = "normal" if given["noise"] is None else given["noise"]
        # The link of grades is part of their family, and any other belongs to a regression's curve.
        link = given.pop("link") if isinstance(model, Regression) and not noise_family(noise).grades else None
        noise_spec = NoiseSpec(noise, *map(given.get, NOISE_OPTIONS))
        recorded = Recorded(*(given[name] for name in _RECORDED))
        if isinstance(model, Regression):
            if given["random"]:
                raise InputError(
                    "A regression has its random terms in its formula.", "Add one as in + (1|site)."
                )
            for name in (name for name in MEAN_OPTIONS if given[name] is not None):
                raise InputError(f"{name}= does not apply to a regression.", "Write the model as a curve.")
            link = link_of(link, noise_spec)
            formula, by_parameter = model.formula(link), {WHOLE: model.terms}
        else:
            formula, by_parameter = Mean.of(given, columns).formula(model), parse_linear(given["linear"])
        linear = StatedTerms.of(by_parameter, columns, order, given["reference"], link)
        return cls(formula, noise_spec, parse_terms(given["random"]), recorded, linear)

    def read(self, rows: pd.DataFrame, stated: Collection[str], drop_invalid: bool = False) -> CurveData:
        """`stated` are the names that have a start or a bound."""
        model = self.noise_spec, self.random, self.recorded
        return curve_data(self.formula, rows, stated, *model, drop_invalid, self.linear)
