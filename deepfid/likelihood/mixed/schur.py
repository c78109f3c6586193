"""The matrix H = I + L'Z'ZL of a linear mixed model, whose effects are b = L u, by block elimination.

The term with the most effects is eliminated first. Its groups share no row, so its part of H is block
diagonal. What is left is the Schur complement S, over the other terms' effects: dense if they are crossed,
and in small blocks if they are nested. Vectors are (q, k, N): k of them for each of N values of L.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from deepfid.base.errors import ModelError
from deepfid.likelihood.mixed.design import Design, Span, times
from deepfid.numerics.linalg import diagonal
from deepfid.numerics.small_matrices import invert, product
from deepfid.numerics.sparsity import members

MOST_CROSSED = 4_000  # effects in one dense block, whose derivatives then take about 1.5 GB

Roots = Sequence[Tensor]  # L (e, e, N) for each term


class Factor(NamedTuple):
    roots: Roots
    inverse: Tensor  # (e, e, D, N): of H's block for each distinct group of the eliminated term
    lower: Tensor  # (N, K, s, s): the Cholesky root of each block of S
    log_det: Tensor  # (N,): of H; NaN if the factorization failed


class Schur:
    def __init__(self, design: Design) -> None:
        self.design, self.transposed = design, design.matrix.T.tocsr()
        self.gram = (self.transposed @ design.matrix).tocsr()
        sizes = [span.size * span.groups for span in design.spans]
        self.term = sizes.index(max(sizes))
        self.span = span = design.spans[self.term]
        own = self.gram[span.places, span.places].tocoo()
        blocks = np.zeros((span.groups, span.size, span.size))
        blocks[own.row % span.groups, own.row // span.groups, own.col // span.groups] = own.data
        blocks, kinds, counts = np.unique(blocks, axis=0, return_inverse=True, return_counts=True)
        self.blocks = torch.from_numpy(blocks).permute(1, 2, 0)[..., None]
        self.kinds, self.counts = torch.from_numpy(kinds.ravel()), torch.from_numpy(counts).double()
        self.rest = _blocks_of_rest(design, span)  # (K, s), padded with q
        count, width = self.rest.shape
        if width > MOST_CROSSED:
            raise ModelError(
                f"Beside the largest grouping, {width:,} random effects are crossed, which is past the limit "
                f"of {MOST_CROSSED:,}.",
                "Leave out a random effect, or fit a sample of the groups.",
            )
        self.targets, self.sources, self.weights = self._complement_terms()
        self.mixing = self._mixing()
        self.values = count * width**2 + len(self.weights) + self.blocks.numel()  # for each factorization

    def factor(self, roots: Roots) -> Factor:
        root = roots[self.term][:, :, None]
        identity = torch.eye(len(root), dtype=root.dtype)[..., None, None]
        inverse, log_dets = invert(identity + product(root.transpose(0, 1), product(self.blocks, root)))
        covariance = product(root, product(inverse, root.transpose(0, 1))).flatten(0, 2)
        terms = pad(covariance.T, (0, 1), value=1.0).index_select(1, self.sources) * self.weights
        count, width = self.rest.shape
        complement = terms.new_zeros(len(terms), count * width**2).index_add_(1, self.targets, terms)
        entries = pad(torch.cat([part.flatten(0, 1) for part in roots]).T, (0, 1))
        complement = self._mixed(
            self._mixed(complement.view(len(terms), count, width, width), entries).mT, entries
        )
        diagonal(complement).add_(1)
        lower, log_det = _Cholesky.apply(complement)
        return Factor(roots, inverse, lower, self.counts @ log_dets + log_det.sum(1))

    def solve(self, factor: Factor, right: Tensor) -> Tensor:
        """H^-1 right. A factor of one matrix serves every vector."""
        inverse, places = factor.inverse[:, :, self.kinds, None], self.span.places

        def eliminated(vectors: Tensor) -> Tensor:
            return product(inverse, self.span.of(vectors)[:, None]).flatten(0, 2)

        if not self.rest.numel():
            return eliminated(right)
        first = torch.zeros_like(right)
        first[places] = eliminated(right)
        left = pad(right - self.cross(factor.roots, first), (0, 0, 0, 0, 0, 1))[self.rest]  # (K, s, k, N)
        shared = len(factor.lower) == 1
        left = left.flatten(2)[None] if shared else left.permute(3, 0, 1, 2)
        solved = torch.linalg.solve_triangular(factor.lower, left, upper=False)
        solved = torch.linalg.solve_triangular(factor.lower.mT, solved, upper=True)
        solved = solved[0].unflatten(2, right.shape[1:]) if shared else solved.permute(1, 2, 3, 0)
        solution = right.new_zeros(len(right) + 1, *right.shape[1:]).index_put_((self.rest,), solved)[:-1]
        solution[places] = eliminated(right - self.cross(factor.roots, solution))
        return solution

    def scaled(self, roots: Roots, vectors: Tensor, transposed: bool = False) -> Tensor:
        """L v, or L'v."""
        parts = [
            product(
                (root.transpose(0, 1) if transposed else root)[:, :, None, None], span.of(vectors)[:, None]
            )
            for root, span in zip(roots, self.design.spans, strict=True)
        ]
        return torch.cat([part.flatten(0, 2) for part in parts])

    def cross(self, roots: Roots, vectors: Tensor) -> Tensor:
        """L'Z'ZL v."""
        return self.scaled(roots, times(self.gram, self.scaled(roots, vectors)), transposed=True)

    def to_rows(self, roots: Roots, vectors: Tensor) -> Tensor:
        """ZL v."""
        return times(self.design.matrix, self.scaled(roots, vectors))

    def from_rows(self, roots: Roots, rows: Tensor) -> Tensor:
        """L'Z' rows."""
        return self.scaled(roots, times(self.transposed, rows), transposed=True)

    def _mixed(self, blocks: Tensor, entries: Tensor) -> Tensor:
        """L' times the blocks (N, K, s, s), for L's entries (N, ...) end to end."""
        (_, own), *later = self.mixing
        result = blocks * entries[:, own, None]
        for partners, places in later:
            result = result + blocks.take_along_dim(partners[None, :, :, None], 2) * entries[:, places, None]
        return result

    def _positions(self) -> np.ndarray:
        """(q + 1,): each effect's place among the blocks of S, end to end, or -1."""
        positions = np.full(self.design.size + 1, -1)
        positions[self.rest.flatten().numpy()] = np.arange(self.rest.numel())
        positions[-1] = -1
        return positions

    def _complement_terms(self) -> tuple[Tensor, Tensor, Tensor]:
        """Before scaling, S is Z'Z less the sum of C'FC over the eliminated groups, and so is linear in F.

        Each term has an entry of S, an entry of F (e, e, D) or the 1 after them, and a weight.
        """
        from scipy.sparse import coo_array

        span, positions, width = self.span, self._positions(), self.rest.shape[1]
        others, distinct = np.flatnonzero(positions >= 0), len(self.counts)
        parts = []

        def add(matrix: Any, rows: np.ndarray, source: np.ndarray | int) -> None:
            targets = positions[others[rows]] * width + positions[others[matrix.col]] % max(width, 1)
            parts.append(np.broadcast_arrays(targets, source, matrix.data))

        own = self.gram[others][:, others].tocoo()
        add(own, own.row, span.size**2 * distinct)
        links = self.gram[span.places][:, others]
        links = [links[span.groups * a : span.groups * (a + 1)] for a in range(span.size)]
        for a, first in enumerate(part.tocoo() for part in links):
            # A row for each kind of group and each effect, so that one product sums the groups of a kind.
            rows, which = np.unique(
                self.kinds.numpy()[first.row] * len(others) + first.col, return_inverse=True
            )
            by_kind = coo_array((-first.data, (which, first.row)), shape=(len(rows), span.groups)).tocsr()
            for b, second in enumerate(links):
                sums = (by_kind @ second).tocoo()
                kinds, effects = np.divmod(rows[sums.row], max(len(others), 1))
                add(sums, effects, (a * span.size + b) * distinct + kinds)
        targets, sources, weights = (
            torch.from_numpy(np.concatenate(part)) for part in zip(*parts, strict=True)
        )
        return targets.long(), sources.long(), weights

    def _mixing(self) -> list[tuple[Tensor, Tensor]]:
        """For each diagonal of L, (K, s): each effect's partner, and their entry of L or a zero."""
        spans, size, width = self.design.spans, self.design.size, max(self.rest.shape[1], 1)
        firsts = np.cumsum([0, *(span.size**2 for span in spans)])
        local, mixing = torch.from_numpy(self._positions() % width), []
        for step in range(max((span.size for span in spans if span != self.span), default=1)):
            partners, entries = torch.arange(size + 1), torch.full((size + 1,), int(firsts[-1]))
            for span, first in zip(spans, firsts, strict=False):
                for a in range(span.size - step):
                    span.of(partners)[a] += step * span.groups
                    span.of(entries)[a] = int(first) + (a + step) * span.size + a
            mixing.append((local[partners[self.rest]], entries[self.rest]))
        return mixing


class _Cholesky(torch.autograd.Function):
    """The root and the log determinant, whose derivative, the inverse, is cheaper than that of the root."""

    @staticmethod
    def forward(context: Any, matrix: Tensor) -> tuple[Tensor, Tensor]:
        lower, failed = torch.linalg.cholesky_ex(matrix)
        pivots = diagonal(lower)
        pivots.masked_fill_((failed != 0)[..., None], torch.nan)
        context.save_for_backward(matrix, lower)
        context.mark_non_differentiable(lower)
        context.set_materialize_grads(False)
        return lower, 2 * pivots.log().sum(-1)

    @staticmethod
    def backward(context: Any, _: None, seed: Tensor) -> Tensor:
        matrix, lower = context.saved_tensors
        if torch.is_grad_enabled():  # A second derivative is wanted, and the root has none.
            return torch.linalg.inv_ex(matrix).inverse * seed[..., None, None]
        inverse = _inverse(lower)
        return inverse * seed[..., None, None]


def _inverse(lower: Tensor) -> Tensor:
    half = torch.linalg.solve_triangular(lower, torch.eye(lower.shape[-1], dtype=lower.dtype), upper=False)
    return half.mT @ half


def _blocks_of_rest(design: Design, eliminated: Span) -> Tensor:
    """(K, s): the other terms' effects, in blocks that no chain of rows links."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    index = design.index.numpy()
    links = np.ones(index.size), (index[:, :1].repeat(index.shape[1]), index.ravel())
    labels = connected_components(coo_array(links, shape=(design.size,) * 2), directed=False)[1]
    labels[eliminated.places] = -1
    if not (count := int((labels >= 0).sum())):
        return torch.zeros(0, 0, dtype=torch.long)
    blocks = members(torch.from_numpy(labels).long(), int(labels.max()) + 1)
    # Padding many small blocks to the size of one large one would cost more than a single dense block.
    if len(blocks) * blocks.shape[1] ** 3 > count**3:
        return torch.from_numpy(np.flatnonzero(labels >= 0))[None]
    return blocks
