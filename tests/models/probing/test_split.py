"""Finding the noise that can be solved for."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from rejection import BOUNDED, CURVED, GROUP, LAYOUT
from torch.distributions import Normal

from deepfid import Model
from deepfid.models.probing.split import dependence, find_split


def split_of(model):
    rng, theta = np.random.default_rng(0), model.space.start.expand(8, -1)
    return find_split(model, dependence(model, theta, rng), theta, rng)


@settings(max_examples=10)
@given(st.permutations(range(9)), st.sampled_from([1e-3, 1.0, 1e3]))
def test_the_split_depends_on_neither_the_order_nor_the_size_of_the_noise(order, between):
    def layout(z, mu):
        return mu + between * z[..., order[:3]][..., GROUP] + z[..., order[3:]]

    split = split_of(Model(layout, LAYOUT.noise, {"mu": 1.0}))
    assert split.solvable.tolist() == order[3:]
    assert split.affine


def test_a_term_with_two_roots_stays_latent():
    model = Model(
        lambda z, mu: mu + torch.sinh(z[..., :3]) + z[..., 3:] ** 2, Normal(0.0, 1.0).expand([6]), {"mu": 1}
    )
    split = split_of(model)
    assert split.latent.tolist() == [3, 4, 5]
    assert not split.affine


def test_bounded_terms_have_no_split():
    assert split_of(BOUNDED.model()) is None


@pytest.mark.parametrize("hint", [[0, 1, 2, 3], [4, 5, 6, 7]])
def test_a_hint_chooses_between_usable_splits(hint):
    assert split_of(CURVED.model(latent=hint)).latent.tolist() == hint


def test_a_wrong_hint_does_no_harm():
    assert split_of(LAYOUT.model(latent=[3, 4, 99])).latent.tolist() == [0, 1, 2]
