import pytest
import torch

from deepfid.numerics.bounds import Bounds
from deepfid.numerics.differences import Central, Forward, Quadratic

BOX = Bounds(torch.tensor([0.0, -torch.inf, 0.0]).double(), torch.tensor([1.0, torch.inf, 2.0]).double())
# One point inside, and one on a bound at each side.
POINTS = torch.tensor([[0.3, -1.2, 0.7], [0.0, 0.4, 2.0]], dtype=torch.float64)


def function(points):
    a, b, c = points.unbind(-1)
    inside = ((points >= BOX.lower) & (points <= BOX.upper)).all(-1)
    return ((a * b).exp() + b * c**3 + a * c).where(inside, torch.nan)


def exact(derivative):
    return torch.stack([derivative(function, point) for point in POINTS])


@pytest.mark.parametrize("kind", [Forward, Central])
@pytest.mark.parametrize("shape", [(), (2,), (2, 4)])
def test_first_differences_match_autograd_up_to_the_bounds(kind, shape):
    stencil = kind(POINTS, torch.full_like(POINTS, 1e-7), BOX)
    weights = torch.arange(1, torch.Size(shape).numel() + 1).double()
    values = (function(stencil.points)[..., None] * weights).reshape(-1, len(POINTS), *shape)
    expected = exact(torch.autograd.functional.jacobian)[..., None] * weights
    assert torch.allclose(stencil.jacobian(values), expected.reshape(*POINTS.shape, *shape), rtol=1e-5)


def test_second_differences_match_autograd_up_to_the_bounds():
    stencil = Quadratic(POINTS, torch.full_like(POINTS, 1e-4), BOX)
    value, gradient, hessian = stencil.expansion(function(stencil.points))
    assert torch.allclose(value, function(POINTS), atol=1e-9, rtol=0)
    assert torch.allclose(gradient, exact(torch.autograd.functional.jacobian), atol=1e-5, rtol=0)
    assert torch.allclose(hessian, exact(torch.autograd.functional.hessian), atol=1e-2, rtol=0)
