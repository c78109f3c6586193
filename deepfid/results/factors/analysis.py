"""What means, contrasts and tests need of a fit. Its likelihood and maximum are found once for all."""

from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd
import torch

from deepfid.base.doubts import Doubt
from deepfid.base.errors import ModelError
from deepfid.base.seeds import stream
from deepfid.intervals.evidence import Evidence
from deepfid.intervals.joint.functions import VectorFunction, VectorQuantities
from deepfid.intervals.joint.normal_linear import NormalLinear
from deepfid.intervals.observed import Observed
from deepfid.likelihood.choice import likelihood_of
from deepfid.likelihood.outcomes import raised
from deepfid.methods.batch import Batch
from deepfid.methods.sampler import Draws
from deepfid.methods.settings import Settings
from deepfid.models.family_model import FamilyModel
from deepfid.models.model import Model
from deepfid.results import pipeline
from deepfid.results.open_ends import open_ends
from deepfid.results.summary import FiducialMarginal, Marginal

INESTIMABLE = "inestimable"

Answer = tuple[pd.DataFrame, list[Doubt]]


class Analysis:
    def __init__(
        self, model: Model, observed: np.ndarray, draws: Draws, settings: Settings, seed: int
    ) -> None:
        self.model, self.draws, self.settings, self.seed = model, draws, settings, seed
        self.theta, self.data = torch.from_numpy(draws.values), torch.tensor(observed)[None]
        self.likelihood = likelihood_of(model, self.theta) if isinstance(model, FamilyModel) else None
        self.evidence = Evidence(Batch.of(model, self.data, self.likelihood), [draws], {})  # type: ignore[arg-type]

    @cached_property
    @torch.no_grad()
    def exact(self) -> NormalLinear | None:
        """The normal linear model, if this is one."""
        return None if self.likelihood is None else NormalLinear.of(self.likelihood, self.data, self.centre)

    @cached_property
    def centre(self) -> torch.Tensor:
        """(1, p): the medians of the draws."""
        return self.theta.median(0, keepdim=True).values

    def observed(self, names: Sequence[str] = (), function: VectorFunction | None = None) -> Observed:
        """With any further quantities."""
        if (observed := self.evidence.observed) is None:
            cause = f"This needs the maximum of a likelihood. {self.evidence.obstacle}"
            raise ModelError(cause, "Derive each quantity, and take its own interval or p-value.")
        if function is None:
            return observed
        return replace(observed, quantities=VectorQuantities(self.model, names, function))

    def marginals(
        self, names: Sequence[str], function: VectorFunction, effort: float = 1.0
    ) -> tuple[list[Marginal], list[Doubt]]:
        """Each of the function's values on its own, calibrated as a derived quantity would be.

        It is given the simulations that the share `effort` of the draws would get.
        """
        evidence, quantities = copy(self.evidence), VectorQuantities(self.model, names, function)
        evidence.quantities, evidence.draws = quantities, evidence.draws[:, : int(effort * len(self.theta))]
        if self.settings.calibrate is not False and self.evidence.observed is not None:
            evidence.observed = replace(self.evidence.observed, quantities=quantities)
        result = raised(pipeline.intervals(self.settings, evidence, quantities.wanted, [self.seed])[0])
        drawn = pd.DataFrame(quantities.table(self.theta).numpy(), columns=quantities.names)
        is_kept_near_start = any(doubt.code == "open-draws" for doubt in self.draws.doubts)
        opened = open_ends(drawn, self.model.parameters) if is_kept_near_start else {}
        marginals = [
            result.calibrated.get(name)
            or FiducialMarginal(
                values[~np.isnan(values)], self.draws.effective, opened.get(name, (None, None))
            )
            for name, values in zip(names, drawn.to_numpy().T[quantities.wanted], strict=True)
        ]
        return marginals, [doubt for doubt in result.draws.doubts if doubt not in self.draws.doubts]

    def stream(self, *purpose: str) -> np.random.Generator:
        return stream(self.seed, "joint", *purpose)
