"""Where F and t statistics have their exact laws: y = X beta + Z b + e, with normal b and e.

The covariance of y is a sum of known kernels with unknown weights. A stratum is a common eigenspace of those
kernels, in which y has one variance whatever the weights. If the directions of an estimate lie in one, the
residuals in that stratum give its variance, with a chi-squared law. With no random effects, all is one.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from deepfid.formula.curve import CurveModel
from deepfid.formula.syntax.linear import linear_terms
from deepfid.formula.syntax.tails import on_link_scale
from deepfid.formula.syntax.tree import pooled
from deepfid.intervals.joint.functions import Affine, VectorFunction
from deepfid.intervals.joint.laws import Length
from deepfid.likelihood.interface import Likelihood
from deepfid.likelihood.mixed.design import Design, has_one_scale
from deepfid.likelihood.mixed.likelihood import LinearMixed
from deepfid.likelihood.stated.independent import FamilyLikelihood

NEGLIGIBLE = 1e-7  # relative: a singular value, or a departure from an eigenspace, that is rounding error
MOST_EFFECTS, MOST_ENTRIES = 1_000, 5_000_000  # of a dense Z, beyond which strata are not looked for


class Estimates(NamedTuple):
    """Of K linear functions. Their t statistics have `error_df` degrees of freedom."""

    values: np.ndarray
    factor: np.ndarray  # (K, f); times its transpose, it is their covariance
    variance: float  # of the rows, as they were divided
    error_df: float


class FTest(NamedTuple):
    statistic: float
    df: int
    error_df: float  # infinite if the scale is known

    @property
    def p(self) -> float:
        return Length(self.df, self.error_df).tail(math.sqrt(self.statistic * self.df))


class NormalLinear:
    """Each row of `response` (m,) and `matrix` (m, f) is divided by any known scale."""

    def __init__(
        self, columns: list[int], matrix: Tensor, response: Tensor, is_scale_known: bool, mixed: Design | None
    ) -> None:
        self.columns, self.is_scale_known, self.mixed = columns, is_scale_known, mixed
        self.basis, self.root = np.linalg.qr(matrix.numpy())
        self.coefficients = np.linalg.solve(self.root, self.basis.T @ response.numpy())
        self.residuals = response.numpy() - matrix.numpy() @ self.coefficients

    @classmethod
    def of(cls, likelihood: Likelihood, data: Tensor, theta: Tensor) -> "NormalLinear | None":
        """For one data set (1, m), and any theta (1, p) near its fit. None for any other kind of model."""
        if isinstance(likelihood, LinearMixed):
            design = likelihood.design
            columns, matrix, response = design.fixed.tolist(), design.columns, design.response(data)[:, 0]
        elif isinstance(likelihood, FamilyLikelihood) and _is_normal_linear(likelihood):
            design, columns = None, likelihood.model.dependence[0].parameters
            z, jacobian = likelihood.noise_and_jacobian(data, theta)
            matrix = jacobian[0, columns].T
            response = z[0] + matrix @ theta[0, columns]
        else:
            return None
        space = likelihood.model.space
        if not columns or space.lower[columns].isfinite().any() or space.upper[columns].isfinite().any():
            return None
        return cls(columns, matrix, response, len(columns) == theta.shape[1], design)

    def estimates(self, function: VectorFunction) -> Estimates | None:
        """None unless the functions are linear in beta, and estimated in one stratum."""
        if not self._is_of_coefficients(function):
            return None
        assert isinstance(function, Affine)
        values, directions = self._whitened(function)
        if (error := self._error(_orthonormal(directions))) is None:
            return None
        return Estimates(values, error[0] ** 0.5 * directions.T, *error)

    def f_test(self, null: VectorFunction, alternative: VectorFunction | None) -> FTest | None:
        """Of null = 0, against the weaker alternative = 0. Each has independent rows."""
        if not all(map(self._is_of_coefficients, filter(None, [null, alternative]))):
            return None
        assert isinstance(null, Affine) and isinstance(alternative, Affine | None)
        values, directions = self._whitened(null)
        tested, root = np.linalg.qr(directions)
        displacement = tested @ np.linalg.solve(root.T, values)
        if alternative is not None:
            assumed = np.linalg.qr(self._whitened(alternative)[1]).Q
            remainder = tested - assumed @ (assumed.T @ tested)
            tested = np.linalg.svd(remainder, full_matrices=False).U[:, : len(values) - assumed.shape[1]]
        if (error := self._error(tested)) is None:
            return None
        mean_square = float(np.mean((tested.T @ displacement) ** 2))
        return FTest(mean_square / error[0], tested.shape[1], error[1])

    def _is_of_coefficients(self, function: VectorFunction) -> bool:
        return isinstance(function, Affine) and not np.delete(function.matrix.numpy(), self.columns, 1).any()

    def _whitened(self, function: Affine) -> tuple[np.ndarray, np.ndarray]:
        """The least-squares estimates (K,), and their weights (f, K) on the orthonormal basis of X."""
        matrix = function.matrix.numpy()[:, self.columns]
        return matrix @ self.coefficients + function.offset.numpy(), np.linalg.solve(self.root.T, matrix.T)

    def _error(self, directions: np.ndarray) -> tuple[float, float] | None:
        """The variance along orthonormal `directions` (f, q), and its degrees of freedom."""
        if self.mixed is None and self.is_scale_known:
            return 1.0, math.inf
        residuals, df = self.residuals, len(self.residuals) - len(self.columns)
        if self.mixed is not None:
            if (stratum := self._stratum(self.basis @ directions)) is None:
                return None
            both, dimensions = stratum
            fitted = _orthonormal(both[:, 1:], of_unit_columns=True)
            residuals, df = both[:, 0] - fitted @ (fitted.T @ both[:, 0]), dimensions - fitted.shape[1]
        return (max(float(residuals @ residuals) / df, np.finfo(float).tiny), float(df)) if df > 0 else None

    def _stratum(self, directions: np.ndarray) -> tuple[np.ndarray, int] | None:
        """The residuals and X, projected on the stratum of these directions (m, q), and its dimension."""
        if self._kernels is None:
            return None
        (effects, kernels), both = self._kernels, np.column_stack([self.residuals, self.basis])
        inside = effects.T @ directions
        if np.linalg.norm(inside) < NEGLIGIBLE:  # No random effect moves them.
            return both - effects @ (effects.T @ both), len(both) - effects.shape[1]
        eigenvalues = [np.trace(inside.T @ kernel @ inside) / directions.shape[1] for kernel in kernels]
        shifted = np.vstack(
            [k - value * np.eye(len(k)) for k, value in zip(kernels, eigenvalues, strict=True)]
        )
        if max(np.linalg.norm(directions - effects @ inside), np.linalg.norm(shifted @ inside)) > NEGLIGIBLE:
            return None
        _, sizes, axes = np.linalg.svd(shifted, full_matrices=False)
        eigenspace = effects @ axes[sizes < NEGLIGIBLE].T
        return eigenspace @ (eigenspace.T @ both), eigenspace.shape[1]

    @cached_property
    def _kernels(self) -> tuple[np.ndarray, list[np.ndarray]] | None:
        """An orthonormal basis (m, r) of Z, and in it each kernel (r, r), scaled to a largest entry of 1."""
        design = self.mixed
        if design is None or design.size > MOST_EFFECTS or design.size * len(self.basis) > MOST_ENTRIES:
            return None
        dense = design.matrix.toarray()
        effects, kernels = _orthonormal(dense), []
        reduced = torch.from_numpy(dense.T @ effects)
        for term, first, second in design.variances.pairs:
            of_term = design.spans[term].of(reduced).numpy()
            kernel = of_term[first].T @ of_term[second] + of_term[second].T @ of_term[first]
            kernels.append(kernel / (np.abs(kernel).max() or 1.0))
        return effects, kernels


def _is_normal_linear(likelihood: FamilyLikelihood) -> bool:
    """Whether the response or its logarithm is normal about a linear predictor, with one factor of scale."""
    model, family = likelihood.model, likelihood.family
    if not family.has_normal_scores or model.censoring is not None:
        return False
    if not isinstance(model, CurveModel):
        return True
    curve, parameters = model.data.formula.curve, model.data.roles.parameters
    location = curve if family.inverse_link is None else on_link_scale(curve, family.inverse_link, {})
    if location is None or not linear_terms(pooled(location), parameters).keys() >= set(parameters):
        return False
    of_scale = [model.names[column] for column in model.dependence[1].parameters]
    return (
        not family.scales_with_curve
        and set(of_scale) <= set(model.data.roles.noise_parameters)
        and has_one_scale(model, of_scale)
    )


def _orthonormal(columns: np.ndarray, of_unit_columns: bool = False) -> np.ndarray:
    """A basis of their span. What a projection has left of unit columns is judged against 1."""
    if not of_unit_columns:
        lengths = np.linalg.norm(columns, axis=0)
        columns = columns / np.where(lengths > 0, lengths, 1)
    basis, sizes, _ = np.linalg.svd(columns, full_matrices=False)
    return basis[:, sizes > NEGLIGIBLE]
