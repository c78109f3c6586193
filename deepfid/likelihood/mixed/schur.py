"""The matrix H = I + L'Z'ZL of a linear mixed model, whose effects are b = L u, by block elimination.

The term with the most effects is eliminated first. Its groups share no row, so its part of H is block
diagonal. What is left is the Schur complement S, over the other terms' effects: dense if they are crossed,
and in small blocks if they are nested. Vectors are (q, k, N): k of them for each of N values of L.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from deepfid.base.errors import ModelError
from deepfid.likelihood.mixed.design import Design, times
from deepfid.numerics.linalg import diagonal
from deepfid.numerics.small_matrices import invert, product
from deepfid.numerics.sparsity import members

MOST_CROSSED = 4_000  # effects in one dense block, whose derivatives then take about 1.5 GB

Roots = Sequence[Tensor]  # L (e, e, N) for each term


class Factor(NamedTuple):
    roots: Roots
    lower: Tensor  # (N, K, s, s): the Cholesky root of each block of S
    log_det: Tensor  # (N,): of H; NaN if the factorization failed


class Schur:
    def __init__(self, design: Design) -> None:
        self.design, self.transposed = design, design.matrix.T.tocsr()
        gram, sizes = (self.transposed @ design.matrix).tocsr(), [s.size * s.groups for s in design.spans]
        self.term = sizes.index(max(sizes))
        self.span = span = design.spans[self.term]
        self.others = np.delete(np.arange(design.size), span.places)
        self.links, self.within = gram[span.places][:, self.others], gram[self.others][:, self.others]
        self.backlinks = self.links.T.tocsr()
        eliminated = gram[span.places, span.places].tocoo()
        blocks = np.zeros((span.groups, span.size, span.size))
        first, groups = np.divmod(eliminated.row, span.groups)
        blocks[groups, first, eliminated.col // span.groups] = eliminated.data
        # Groups of one kind have the same block of Z'Z, and so share their algebra.
        blocks, kinds, counts = np.unique(blocks, axis=0, return_inverse=True, return_counts=True)
        self.blocks = torch.from_numpy(blocks).permute(1, 2, 0)[..., None]
        self.kinds, self.counts = torch.from_numpy(kinds.ravel()), torch.from_numpy(counts).double()
        self.members = _linked(design, self.others)  # (K, s): of each block of S, among the others
        count, width = self.members.shape
        if width > MOST_CROSSED:
            raise ModelError(
                f"Beside the largest grouping, {width:,} random effects are crossed, which is past the limit "
                f"of {MOST_CROSSED:,}.",
                "Leave out a random effect, or fit a sample of the groups.",
            )
        self.positions = self.members.flatten().argsort(stable=True)[: len(self.others)]  # in those blocks
        self.targets, self.sources, self.weights = self._complement_terms()
        self.mixing = self._mixing()
        self.values = count * width**2 + len(self.weights) + self.blocks.numel()  # for each factorization

    def factor(self, roots: Roots) -> Factor:
        root, (inverse, log_dets) = roots[self.term][:, :, None], self._inverted(roots)
        covariance = product(root, product(inverse, root.transpose(0, 1))).flatten(0, 2)
        terms = pad(covariance.T, (0, 1), value=1.0).index_select(1, self.sources) * self.weights
        count, width = self.members.shape
        unscaled = terms.new_zeros(len(terms), count * width**2).index_add_(1, self.targets, terms)
        entries = pad(torch.cat([part.flatten(0, 1) for part in roots]).T, (0, 1))
        half_scaled = self._mixed(unscaled.view(len(terms), count, width, width), entries)
        complement = self._mixed(half_scaled.mT, entries)
        diagonal(complement).add_(1)
        if width == 1:  # As for one level within another, where LAPACK would be called for each number.
            lower, log_det = complement.sqrt(), complement[..., 0, 0].log()
        else:
            lower, log_det = _Cholesky.apply(complement)
        return Factor(roots, lower, self.counts @ log_dets + log_det.sum(1))

    def solve(self, roots: Roots, right: Tensor, solve_complement: Callable[[Tensor], Tensor]) -> Tensor:
        """H^-1 right, given a function for S^-1."""
        inverse, places = self._inverted(roots)[0][:, :, self.kinds], self.span.places
        first = _by_group(inverse, right[places])
        if not len(self.others):
            return first
        rest = solve_complement(right[self.others] - self._down(roots, first))
        first = first - _by_group(inverse, self._up(roots, rest))
        return torch.cat([rest[: places.start], first, rest[places.start :]])

    def solve_complement(self, factor: Factor, right: Tensor) -> Tensor:
        """S^-1 right. A factor of one matrix serves every vector."""
        blocks, shared = pad(right, (0, 0, 0, 0, 0, 1))[self.members], len(factor.lower) == 1  # (K, s, k, N)
        blocks = blocks.flatten(2)[None] if shared else blocks.permute(3, 0, 1, 2)
        if factor.lower.shape[-1] == 1:
            blocks = blocks / factor.lower.square()
        else:
            blocks = torch.linalg.solve_triangular(factor.lower, blocks, upper=False)
            blocks = torch.linalg.solve_triangular(factor.lower.mT, blocks, upper=True)
        blocks = blocks[0].unflatten(2, right.shape[1:]) if shared else blocks.permute(1, 2, 3, 0)
        return blocks.flatten(0, 1).index_select(0, self.positions)

    def complement_times(self, roots: Roots, vectors: Tensor) -> Tensor:
        """S v, with no S formed."""
        root, scaled = roots[self.term][:, :, None], self._scaled(roots, vectors, rest=True)
        covariance = product(root, product(self._inverted(roots)[0], root.transpose(0, 1)))
        absorbed = _by_group(covariance[:, :, self.kinds], times(self.links, scaled))
        left = times(self.within, scaled) - times(self.backlinks, absorbed)
        return vectors + self._scaled(roots, left, transposed=True, rest=True)

    def to_rows(self, roots: Roots, vectors: Tensor) -> Tensor:
        """ZL v."""
        return times(self.design.matrix, self._scaled(roots, vectors))

    def from_rows(self, roots: Roots, rows: Tensor) -> Tensor:
        """L'Z' rows."""
        return self._scaled(roots, times(self.transposed, rows), transposed=True)

    def _inverted(self, roots: Roots) -> tuple[Tensor, Tensor]:
        """The inverse (e, e, D, N) and the log determinant of H's block for each kind of eliminated group."""
        root = roots[self.term][:, :, None]
        identity = torch.eye(len(root), dtype=root.dtype)[..., None, None]
        return invert(identity + product(root.transpose(0, 1), product(self.blocks, root)))

    def _up(self, roots: Roots, rest: Tensor) -> Tensor:
        """The block of H that links the other effects to the eliminated ones, times a vector."""
        linked = times(self.links, self._scaled(roots, rest, rest=True))
        return _by_group(roots[self.term].transpose(0, 1)[:, :, None], linked)

    def _down(self, roots: Roots, first: Tensor) -> Tensor:
        """Its transpose, times a vector."""
        linked = times(self.backlinks, _by_group(roots[self.term][:, :, None], first))
        return self._scaled(roots, linked, transposed=True, rest=True)

    def _scaled(self, roots: Roots, vectors: Tensor, transposed: bool = False, rest: bool = False) -> Tensor:
        """L v or L'v. With `rest`, v lacks the eliminated term."""
        terms = [term for term in range(len(roots)) if not (rest and term == self.term)]
        parts = vectors.split(
            [self.design.spans[term].size * self.design.spans[term].groups for term in terms]
        )
        matrices = [roots[term].transpose(0, 1) if transposed else roots[term] for term in terms]
        scaled = [_by_group(matrix[:, :, None], part) for matrix, part in zip(matrices, parts, strict=True)]
        return torch.cat(scaled) if len(scaled) > 1 else scaled[0]

    def _mixed(self, blocks: Tensor, entries: Tensor) -> Tensor:
        """L' times the blocks (N, K, s, s), for L's entries (N, ...) end to end."""
        (_, on_diagonal), *later = self.mixing
        result = blocks * entries[:, on_diagonal, None]
        for partners, places in later:
            result = result + blocks.take_along_dim(partners[None, :, :, None], 2) * entries[:, places, None]
        return result

    def _complement_terms(self) -> tuple[Tensor, Tensor, Tensor]:
        """Before scaling, S is Z'Z less the sum of C'FC over the eliminated groups, and so is linear in F.

        Each term has an entry of S, an entry of F (e, e, D) or the 1 after them, and a weight.
        """
        from scipy.sparse import coo_array

        span, distinct, positions = self.span, len(self.counts), self.positions.numpy()
        count, width = max(len(self.others), 1), max(self.members.shape[1], 1)
        terms = []

        def add(matrix: Any, rows: np.ndarray, source: np.ndarray | int) -> None:
            targets = positions[rows] * width + positions[matrix.col] % width
            terms.append(np.broadcast_arrays(targets, source, matrix.data))

        within = self.within.tocoo()
        add(within, within.row, span.size**2 * distinct)
        links = [self.links[span.groups * a : span.groups * (a + 1)] for a in range(span.size)]
        for a, first in enumerate(part.tocoo() for part in links):
            # A row for each kind of group and each effect, so that one product sums the groups of a kind.
            rows, which = np.unique(self.kinds.numpy()[first.row] * count + first.col, return_inverse=True)
            by_kind = coo_array((-first.data, (which, first.row)), shape=(len(rows), span.groups)).tocsr()
            for b, second in enumerate(links):
                sums = (by_kind @ second).tocoo()
                kinds, effects = np.divmod(rows[sums.row], count)
                add(sums, effects, (a * span.size + b) * distinct + kinds)
        targets, sources, weights = (torch.from_numpy(np.concatenate(x)) for x in zip(*terms, strict=True))
        return targets.long(), sources.long(), weights

    def _mixing(self) -> list[tuple[Tensor, Tensor]]:
        """For each diagonal of L, (K, s): each effect's partner, and their entry of L or a zero."""
        spans, size = self.design.spans, self.design.size
        firsts = np.cumsum([0, *(span.size**2 for span in spans)]).tolist()
        local, mixing = pad(self.positions % max(self.members.shape[1], 1), (0, 1)), []
        for step in range(max((span.size for span in spans if span != self.span), default=1)):
            ahead, entries = torch.zeros(size, dtype=torch.long), torch.full((size,), firsts[-1])
            for span, first in zip(spans, firsts, strict=False):
                for a in range(span.size - step):
                    span.of(ahead)[a] = step * span.groups
                    span.of(entries)[a] = first + (a + step) * span.size + a
            partners = self.members + pad(ahead[self.others], (0, 1))[self.members]
            mixing.append(
                (local[partners], pad(entries[self.others], (0, 1), value=firsts[-1])[self.members])
            )
        return mixing


def _by_group(matrices: Tensor, vectors: Tensor) -> Tensor:
    """One term's vectors, with each group's part times its matrix (e, e, groups or 1, N)."""
    return product(matrices[:, :, :, None], vectors.unflatten(0, (len(matrices), 1, -1))).flatten(0, 2)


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
        return torch.cholesky_inverse(lower) * seed[..., None, None]


def _linked(design: Design, effects: np.ndarray) -> Tensor:
    """(K, s): the places among `effects` in each block, padded. No chain of rows links two blocks."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    if not len(effects):
        return torch.zeros(0, 0, dtype=torch.long)
    index = design.index.numpy()
    links = np.ones(index.size), (index[:, :1].repeat(index.shape[1]), index.ravel())
    count, labels = connected_components(coo_array(links, shape=(design.size,) * 2), directed=False)
    blocks = members(torch.from_numpy(labels[effects]).long(), count)
    # Padding many small blocks to the size of one large one would cost more than a single dense block.
    return blocks if count * blocks.shape[1] ** 3 <= len(effects) ** 3 else torch.arange(len(effects))[None]
