"""A fit's model in words, with which its report opens."""

import inspect
from collections.abc import Mapping

import numpy as np

from deepfid.formula.column_model import ColumnModel
from deepfid.formula.curve import Curve, CurveModel
from deepfid.formula.derived import Definition
from deepfid.formula.dynamics.mean import Mean
from deepfid.formula.terms.coding import column_of
from deepfid.formula.terms.predictor import WHOLE
from deepfid.formula.terms.regression import LINKS
from deepfid.models.family_model import FamilyModel
from deepfid.models.model import Model
from deepfid.models.parameter import listed


def model_in_words(model: Model | None, observed: np.ndarray) -> dict[str, str]:
    """By topic."""
    if isinstance(model, CurveModel):
        words = _of_curve(model.curve)
    elif isinstance(model, ColumnModel):
        words = {"Response": f"{model.column}, in {model.size:,} independent values", "Family": model.name}
    else:
        name = "a simulator that was not loaded" if model is None else f"the simulator {model.name}"
        words = {"Data": f"{len(observed):,} observations, from {name}"}
    if events := _events(model, observed):
        words["Grades" if isinstance(model, FamilyModel) and model.family.grades else "Events"] = events
    return words | (_groups(model.curve) if isinstance(model, CurveModel) else {})


def definitions(derived: Mapping[str, Definition], names: list[str]) -> dict[str, str]:
    """Of the derived quantities `names`. A function that a saved fit has lost is not among `derived`."""

    def defined(quantity: Definition | None) -> str:
        if isinstance(quantity, str):
            return quantity
        if quantity is None:
            return "a Python function, which was not saved"
        name = getattr(quantity, "__name__", "<lambda>")
        function = "a Python function" if name == "<lambda>" else f"the Python function {name}"
        return f"{function} of {listed(list(inspect.signature(quantity).parameters))}"

    return {name: defined(derived.get(name)) for name in names}


def _of_curve(curve: Curve) -> dict[str, str]:
    words, linear = {"Response": f"{curve.response}, in {len(curve.frame):,} rows"}, curve.data.linear
    words["Noise"] = curve.describe_noise()
    if linear is None or (link := linear.stated.link) is None:
        words["Curve"] = f"{curve.formula.text.partition('~')[2].strip()}, with no link but what is written"
    elif cut_link := curve.noise_spec.family.cut_link:
        words["Link"] = f"{cut_link}: the sum of the terms shifts the grades on that scale"
    elif link == "identity":
        words["Link"] = "identity: the curve is the sum of the terms"
    else:
        words["Link"] = f"{link}: the curve is {LINKS[link]}, where u is the sum of the terms"
    for parameter, terms in ({} if linear is None else linear.stated.by_parameter).items():
        words["Terms" if parameter == WHOLE else f"Terms of {parameter}"] = terms.text
    return words | Mean.behind(curve.formula).words()


def _events(model: Model | None, observed: np.ndarray) -> str:
    if observed.ndim == 2:
        below, above = np.isinf(observed).sum(0)
        exact = int((observed[:, 0] == observed[:, 1]).sum())
        counts = {
            "seen exactly": exact,
            "known only to lie above a limit": above,
            "known only to lie below a limit": below,
            "rounded or known to lie in a range": len(observed) - exact - below - above,
        }
        return ", ".join(f"{count:,} {what}" for what, count in counts.items() if count)
    if not (isinstance(model, FamilyModel) and model.family.discrete):
        return ""
    if grades := model.family.grades:
        return ", ".join(f"{(observed == number).sum():,} {grade}" for number, grade in enumerate(grades))
    if not model.family.has_trials:
        return f"{observed.sum():,.0f} counted in all"
    trials = model.arguments(model.space.start[None].split(1, 1))[1].expand(1, model.size).sum()
    return f"{observed.sum():,.0f} successes in {float(trials):,.0f} trials"


def _groups(curve: Curve) -> dict[str, str]:
    data, parts = curve.data, dict[str, list[str]](Factors=[], Groups=[])
    for factor, labels in ({} if data.linear is None else data.linear.coding.levels).items():
        parts["Factors"].append(
            f"{column_of(factor)}, with {len(labels)} labels and the reference {labels[0]}"
        )
    for name, column in data.roles.indexed.items():
        count = len(data.levels[column])
        parts["Groups"].append(f"{name} has a value for each of the {count:,} labels of {column}")
    for term, groups in zip(data.terms, [] if curve.effects is None else curve.effects.groups, strict=True):
        effects = f"{'correlated ' * (len(term.parameters) > 1)}normal effects on {listed(term.parameters)}"
        parts["Groups"].append(f"each of the {len(groups):,} groups of {term.by} has {effects}")
    return {topic: "; ".join(dict.fromkeys(texts)) for topic, texts in parts.items() if texts}
