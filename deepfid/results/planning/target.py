"""The one quantity that a plan judges, and the value that it tests."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from deepfid.base.digits import percent
from deepfid.base.errors import InputError, suggest
from deepfid.formula.derived import Definition, Resolved, with_backticks
from deepfid.formula.syntax.parser import parse_expression
from deepfid.formula.syntax.tree import keys
from deepfid.intervals.quantities import Quantities
from deepfid.models.model import Model
from deepfid.models.parameter import listed
from deepfid.results.studies.nulls import null_point, null_points


class Target(NamedTuple):
    """`value` is the quantity's under `truth`. `null` is None if there is no test."""

    name: str
    derived: dict[str, Definition]
    truth: dict[str, float]
    value: float
    null: float | None

    @classmethod
    def of(
        cls, model: Model, truth: dict[str, float], quantity: Any, derive: Any, null: float | None
    ) -> "Target":
        """The arguments are those of `plan`."""
        if not isinstance(derive, Mapping | None):
            raise InputError(f"derive is {derive!r}.", "Give quantities by name.")
        derived = dict(derive or {})
        known = [*model.names, *derived]
        if not (isinstance(quantity, str) or callable(quantity)):
            raise InputError(
                f"The quantity is {quantity!r}.", f"Give one of {listed(known)}, or a formula of them."
            )
        name = quantity if isinstance(quantity, str) else "quantity"
        if name not in known:
            derived[name] = quantity
        for key, text in derived.items():
            derived[key] = with_backticks(text, model.parameters) if isinstance(text, str) else text
        quantities, truths = Quantities(model, derived), model.space.vector(truth)[None]
        _require_known_names(quantities)
        which = quantities.names.index(name)
        if not quantities.depends[which].any():
            raise InputError(f"{name} depends on no free parameter.", f"Use any of {listed(model.names)}.")
        if not (value := quantities.table(truths)[0, which]).isfinite():
            raise InputError(f"The quantity {name!r} is not finite at the truth.", "Check it, or the truth.")
        if null is not None:
            null_points(quantities, [which], truths, {name: null})
        elif null_point(quantities, name, truths, 0.0) is not None:
            null = 0.0
        return cls(name, derived, truth, value.item(), null)

    @property
    def options(self) -> Mapping[str, Any]:
        """For `run_study`."""
        null = None if self.null is None else {self.name: self.null}
        return {"derive": self.derived, "only": [self.name], "null": null}

    def require_power(self, alternative: str) -> None:
        """Refuse a test whose power does not grow with the size."""
        if self.null is None:
            raise InputError(f"{self.name} cannot be 0, so a power needs a null.", "Give it with `null=`.")
        excess = self.value - self.null
        if not {"two-sided": excess != 0, "greater": excess > 0, "less": excess < 0}[alternative]:
            raise InputError(
                f"The truth, {self.name} = {self.value:.6g}, lies in the null, so no size gives power.",
                "Give the least effect that matters as the truth, or change the null or the alternative.",
            )

    def describe_test(self, level: float, alternative: str) -> str:
        if self.null is None:
            return "Length is the median. For a power, give a null value."
        relation = {"two-sided": "=", "greater": "<=", "less": ">="}[alternative]
        test = f"{self.name} {relation} {self.null:.6g} at {percent(1 - level)}"
        return f"Length is the median. Power is the chance to reject {test}."


def _require_known_names(quantities: Quantities) -> None:
    known = list(quantities.model.parameters)
    for quantity, text in quantities.derived.items():
        if isinstance(text, str):
            used = keys(text.tree if isinstance(text, Resolved) else parse_expression(text))
            for name in (name for name in used if name not in known):
                raise InputError(f"The model has no parameter {name!r}.", suggest(name, known))
        known.append(quantity)
