"""Rough seconds for work on a likelihood, from counts alone."""

from deepfid.base.budget import Budget
from deepfid.likelihood.interface import Likelihood
from deepfid.models.model import Model

REFIT_SECONDS, UNIT_SECONDS = 2e-5, 5e-7  # for each refit, and for each unit of `Likelihood.cost` in it
REFIT_EXPANSIONS = 12  # of the likelihood, in a constrained fit and a free one
KINKED_EXPANSIONS = 60  # the same, where the maxima lie on kinks
STEP_SECONDS = 2.5e-3  # for a step of a climb, however few its data sets
SOLVER_ROOM = 5  # times the usual batch
RETURN_SECONDS = 8e-4  # for a step back to a constraint
PASS_SECONDS, VALUE_SECONDS = 1e-3, 3e-7  # for a step of a search among random effects, and for each value


def seconds(likelihood: Likelihood, refits: float = 0, expansions: float = 0) -> float:
    expansions += refits * (KINKED_EXPANSIONS if likelihood.model.noise.has_kink else REFIT_EXPANSIONS)
    return expansions / REFIT_EXPANSIONS * (REFIT_SECONDS + UNIT_SECONDS * likelihood.cost)


def of_solver(model: Model) -> float:
    """The part of `Likelihood.cost` that a solver takes, for one evaluation with its derivatives."""
    return getattr(model, "solver_seconds", 0.0) * REFIT_EXPANSIONS / UNIT_SECONDS


def batches(usual: Budget, model: Model) -> Budget:
    """A solver's cost lies more in its calls than in their size, so it gets larger batches."""
    return usual._replace(values=usual.values * SOLVER_ROOM) if of_solver(model) else usual


def step_seconds(likelihood: Likelihood, datasets: int) -> float:
    return STEP_SECONDS + seconds(likelihood, expansions=datasets)


def pass_seconds(values: int) -> float:
    """Such searches take more steps the larger the effects are, which `Likelihood.cost` cannot know."""
    return PASS_SECONDS + VALUE_SECONDS * values
