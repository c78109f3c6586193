"""The likelihood of a linear mixed model from sufficient statistics, for data in small independent blocks.

An orthogonal rotation turns each block's rows into a short vector t, of covariance V = sum_j g_j K_j, and a
remainder that is pure noise. Vectors with the same K form a stratum, and share one inverse of V. If the K
commute, as in a balanced design, the vectors split into numbers: the strata of the analysis of variance.

A second rotation, across a stratum's n vectors, leaves s whose mean depends on beta. The others matter only
through their Wishart matrix, and the columns of its root stand in for them. However many subjects share one
design for a random line, seven numbers are left.
"""

from collections import defaultdict
from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from deepfid.likelihood.mixed.design import Derivatives, Design, times
from deepfid.numerics.small_matrices import UNROLLED, cholesky, invert, product

WIDEST, MOST_ENTRIES = 400, 5_000_000  # effects in a block, and those times the rows: for dense rotations
NEGLIGIBLE = 1e-11  # relative: a singular value, or an entry of K, that is rounding error
DIGITS = 10  # to which the K of two strata must agree, relative to their largest entry
FEW_STRATA = 8  # so few are stacked whatever padding that takes, which saves calls
KRONECKER = 3  # the longest t for which one product with (V^-1 x V^-1) is the fastest way to the information
# Microseconds for one stratum: for each entry of V and of its vectors, and with LAPACK for each of its cube.
ENTRY_COST, CALL_COST, CUBE_COST = 0.02, 2.0, 0.0006


class Stratum(NamedTuple):
    kernels: np.ndarray  # K (e, e, J)
    places: np.ndarray  # (e, n): its vectors among the rotated values
    number: int  # of independent vectors: n, but for the remainder, which stays in the rows' own coordinates


class Strata:
    """Its statistics are (S, N)."""

    def __init__(self, design: Design, rotation: Any, strata: list[Stratum]) -> None:
        self.design, self.rotation = design, rotation
        alike = defaultdict(list)
        # Vectors are padded to one number, so of many strata only like ones are stacked.
        for stratum in strata:
            size, count = stratum.places.shape
            alike[size, len(strata) > FEW_STRATA and (count.bit_length() + 1) // 3].append(stratum)
        columns, basis = (self._rotated(part) for part in (design.columns, torch.linalg.qr(design.columns).Q))
        self.stacks = [_Stack(members, columns, basis) for members in alike.values()]
        self.sizes = [stack.means.shape[:3].numel() for stack in self.stacks]
        self.values = sum(stack.values for stack in self.stacks)
        self.cost = sum(stack.cost for stack in self.stacks)

    @classmethod
    def of(cls, design: Design, rows: Tensor, effects: Tensor) -> "Strata | None":
        """For blocks with these rows (K, r) and effects (K, e), padded. None if they are too large."""
        from scipy.sparse import csr_array

        size, components = len(design.index), len(design.variances.pairs)
        if effects.shape[1] > WIDEST or size * effects.shape[1] > MOST_ENTRIES:
            return None
        found: dict[bytes, list[Stratum]] = defaultdict(list)
        entries, used = [], 0
        for block, partners, members in _designs(design, rows.numpy(), effects.numpy()):
            for basis, kernels in _split(block, partners):
                places = used + np.arange(basis.shape[1] * len(members)).reshape(basis.shape[1], -1)
                used += places.size
                entries.append(np.broadcast_arrays(basis.T[:, None], places[..., None], members))
                found[_key(kernels)].append(Stratum(kernels, places, len(members)))
        if not entries:
            return None
        strata = [
            Stratum(same[0].kernels, np.hstack([one.places for one in same]), sum(one.number for one in same))
            for same in found.values()
        ]
        if used < size:
            noise_alone = np.eye(components + 1)[None, -1:]
            strata.append(Stratum(noise_alone, used + np.arange(size)[None], size - used))
        values, *where = (
            np.concatenate([part.ravel() for part in parts]) for parts in zip(*entries, strict=True)
        )
        return cls(design, csr_array((values, where), shape=(used, size)), strata)

    def statistics(self, response: Tensor) -> Tensor:
        """Of y (m, N)."""
        rotated = self._rotated(response)
        return torch.cat([stack.statistics(rotated).flatten(0, 2) for stack in self.stacks])

    def simulate(self, beta: Tensor, variances: Tensor, count: int, rng: np.random.Generator) -> Tensor:
        """(S, K, count): statistics at each of beta (f, K) and g (J, K), from common noise."""
        return torch.cat([stack.simulate(beta, variances, count, rng).flatten(0, 2) for stack in self.stacks])

    def derivatives(self, statistics: Tensor, beta: Tensor, variances: Tensor) -> Derivatives:
        pairs = zip(self.stacks, statistics.split(self.sizes), strict=True)
        parts = [stack.derivatives(values, beta, variances) for stack, values in pairs]
        return Derivatives(*(sum(rest, first) for first, *rest in zip(*parts, strict=True)))

    def hessian(self, statistics: Tensor, beta: Tensor, variances: Tensor) -> Tensor:
        """(N, f + J, f + J), in beta and then g."""
        pairs = zip(self.stacks, statistics.split(self.sizes), strict=True)
        return torch.stack([stack.hessian(values, beta, variances) for stack, values in pairs]).sum(0)

    def _rotated(self, rows: Tensor) -> Tensor:
        """From (m, N): the blocks' vectors, then the remainder in each row, then a zero for padding."""
        vectors = times(self.rotation, rows)
        return pad(torch.cat([vectors, rows - times(self.rotation.T, vectors)]), (0, 0, 0, 1))


class _Stack:
    """D strata with vectors of one length e. Each is reduced to c vectors, so statistics are (e, c, D, N)."""

    def __init__(self, strata: list[Stratum], columns: Tensor, basis: Tensor) -> None:
        size, longest = len(strata[0].places), max(stratum.places.shape[1] for stratum in strata)
        self.kernels = torch.from_numpy(np.stack([stratum.kernels for stratum in strata], 2))  # (e, e, D, J)
        self.counts = torch.tensor([stratum.number for stratum in strata], dtype=torch.float64)
        places = np.full((len(strata), longest, size), len(columns) - 1)
        for padded, stratum in zip(places, strata, strict=True):
            padded[: stratum.places.shape[1]] = stratum.places.T
        self.places = torch.from_numpy(places)
        self.across = _row_spaces(basis[self.places].flatten(2))  # (D, n, s)
        self.has_mean = self.across.any(1).T  # (s, D)
        self.freedom = self.counts - self.has_mean.sum(0)  # of each Wishart matrix
        self.roots = min(size, int(self.freedom.max()))
        means = torch.einsum("dns,dnef->esdf", self.across, columns[self.places])
        self.means = pad(means, (0, 0, 0, 0, 0, self.roots)).contiguous()  # (e, c, D, f)
        vectors, fixed = self.means.shape[1], self.means.shape[3]
        self.values = len(strata) * size * (size * self.kernels.shape[3] + vectors)
        entries = ENTRY_COST * size * (size * min(size, UNROLLED) + vectors + size * fixed**2 / 200)
        self.cost = len(strata) * (entries + (size > KRONECKER) * CALL_COST + CUBE_COST * size**3)

    def statistics(self, rotated: Tensor) -> Tensor:
        vectors = rotated[self.places].permute(3, 0, 1, 2)  # (N, D, n, e)
        kept = self.across.mT @ vectors
        if self.roots:
            rest = vectors - self.across @ kept
            # A rest of fewer dimensions than e has its root in its leading singular vectors.
            _, lengths, axes = torch.linalg.svd(rest.nan_to_num(0, 0, 0), full_matrices=False)
            root = (lengths[..., None] * axes)[:, :, : self.roots]
            kept = torch.cat([kept, root + 0 * rest.sum((2, 3), keepdim=True)], 2)
        return kept.permute(3, 2, 1, 0)

    def simulate(self, beta: Tensor, variances: Tensor, count: int, rng: np.random.Generator) -> Tensor:
        """(e, c, D, K, count). The Wishart matrices' roots follow Bartlett's decomposition."""
        white = torch.from_numpy(rng.standard_normal((*self.means.shape[:3], count)))
        first = len(self.has_mean)
        white[:, :first] *= self.has_mean[..., None]
        for column in range(self.roots):
            left = (self.freedom - column).clamp_min(0)[:, None]
            white[:column, first + column] = 0
            squares = 2 * rng.standard_gamma(left.numpy() / 2, (len(left), count))
            white[column, first + column] = torch.from_numpy(squares).sqrt()
            white[:, first + column] *= left > 0
        noise = product(cholesky(self.kernels @ variances)[..., None], white[:, :, :, None])
        return (self.means @ beta)[..., None] + noise

    def derivatives(self, statistics: Tensor, beta: Tensor, variances: Tensor) -> Derivatives:
        precision, log_det = invert(self.kernels @ variances)
        precision, count = precision.contiguous(), variances.shape[1]
        means = self.means.flatten(0, 2)
        residuals = torch.addmm(statistics, means, beta, alpha=-1).view(*self.means.shape[:3], count)
        solved = product(precision, residuals)
        log = -(self.counts @ log_det + (residuals * solved).flatten(0, 2).sum(0)) / 2
        excess = product(solved, solved.transpose(0, 1)).addcmul_(precision, self.counts[:, None], value=-1)
        return Derivatives(
            log,
            means.T @ solved.flatten(0, 2),
            self._mean_products @ precision.flatten(0, 2),
            self.kernels.flatten(0, 2).T @ excess.flatten(0, 2) / 2,
            self._information(precision),
        )

    def hessian(self, statistics: Tensor, beta: Tensor, variances: Tensor) -> Tensor:
        precision, count = invert(self.kernels @ variances)[0], variances.shape[1]
        solved = product(precision, statistics.view(*self.means.shape[:3], count) - self.means @ beta)
        variates = torch.einsum("abdj,bcdn->acdjn", self.kernels, solved)
        columns = torch.cat([self.means[..., None].expand(-1, -1, -1, -1, count), variates], 3)
        hessian = -torch.einsum("acdin,acdjn->nij", columns, product(precision[:, :, :, None], columns))
        hessian[:, len(beta) :, len(beta) :] += self._information(precision).permute(2, 0, 1)
        return hessian

    def _information(self, precision: Tensor) -> Tensor:
        """Fisher's, n tr(V^-1 K_i V^-1 K_j) / 2."""
        if len(precision) <= KRONECKER:
            return self._kernel_products @ (precision[:, :, None, None] * precision).flatten(0, 4)
        weighted = precision * (self.counts[:, None] / 2).sqrt()
        ratios = torch.einsum("abdn,bcdj->njdac", weighted, self.kernels)
        return (ratios.flatten(2) @ ratios.mT.flatten(2).mT).permute(1, 2, 0)

    @cached_property
    def _mean_products(self) -> Tensor:
        return torch.einsum("acdf,bcdg->fgabd", self.means, self.means).flatten(2).contiguous()

    @cached_property
    def _kernel_products(self) -> Tensor:
        products = torch.einsum("bcdi,eadj,d->ijabced", self.kernels, self.kernels, self.counts / 2)
        return products.flatten(2).contiguous()


def _designs(design: Design, rows: np.ndarray, effects: np.ndarray) -> Iterator[tuple[np.ndarray, ...]]:
    """Each distinct block: its Z (r, e), its effects' partners (e, J - 1), and the rows (n, r) of its copies.

    An effect's partner is the one that a component of G pairs it with, or -1.
    """
    local = np.full(design.size + 1, -1)
    local[effects] = np.arange(effects.shape[1])
    local[-1] = -1
    partners = local[design.paired(torch.arange(1, design.size + 1)).numpy() - 1]
    index, entries = local[design.index.numpy()], design.entries.numpy()
    copies: dict[tuple[bytes, ...], tuple[np.ndarray, np.ndarray, list[np.ndarray]]] = {}
    for members, columns in zip(rows, effects, strict=True):
        members, paired = members[members < len(index)], partners[columns[columns < design.size]]
        block = np.zeros((len(members), len(paired)))
        np.put_along_axis(block, index[members], entries[members], 1)
        order = np.lexsort(block.T)
        key = block[order].tobytes(), paired.tobytes()
        copies.setdefault(key, (block[order], paired, []))[2].append(members[order])
    return ((block, paired, np.stack(members)) for block, paired, members in copies.values())


def _split(block: np.ndarray, partners: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """The independent vectors in a block's rows: for each, its basis (r, e) and its K (e, e, J)."""
    lengths = np.linalg.norm(block, axis=0)
    basis, sizes, _ = np.linalg.svd(block / np.where(lengths > 0, lengths, 1), full_matrices=False)
    basis = basis[:, sizes > NEGLIGIBLE]
    if not (rank := basis.shape[1]):
        return []
    reduced = basis.T @ block
    padded = np.hstack([reduced, np.zeros((rank, 1))])
    kernels = np.stack([*(reduced @ padded[:, column].T for column in partners.T), np.eye(rank)])
    # If the K commute, the eigenvectors of a combination with unrelated weights diagonalize each one.
    largest = np.abs(kernels).max((1, 2), keepdims=True).clip(np.finfo(float).tiny)
    weights = np.log(2 + np.pi * np.arange(len(kernels)))
    axes = np.linalg.eigh(np.tensordot(weights, kernels / largest, 1)).eigenvectors
    turned = axes.T @ kernels @ axes
    turned[np.abs(turned) < NEGLIGIBLE * largest] = 0
    if (turned * (1 - np.eye(rank))).any():
        return [(basis, kernels.transpose(1, 2, 0))]
    return [(basis @ axes[:, [axis]], turned[None, None, :, axis, axis]) for axis in range(rank)]


def _key(kernels: np.ndarray) -> bytes:
    mantissas, exponents = np.frexp(kernels)
    return mantissas.round(DIGITS).tobytes() + exponents.tobytes()


def _row_spaces(matrices: Tensor) -> Tensor:
    """(D, n, s): an orthonormal basis for the columns of each of (D, n, k), padded with columns of zeros."""
    if matrices.shape[1] == 1:
        return matrices.new_ones(len(matrices), 1, 1)
    basis, sizes, _ = torch.linalg.svd(matrices, full_matrices=False)
    kept = sizes > NEGLIGIBLE
    return (basis * kept[:, None])[:, :, : int(kept.sum(1).max())]
