"""Sparse Jacobians from graphs, against one backward pass for each residual."""

import pytest
import torch
from torch.nn.functional import embedding, normalize
from torch.testing import assert_close

from torchlm.jacobians.evaluator import Evaluation, Function
from torchlm.jacobians.sparse.path import Sparse

generator = torch.Generator().manual_seed(0)
A, B = (torch.randint(size, (50,), generator=generator) for size in (6, 30))
C = torch.randint(30, (50,), generator=generator)
DATA = torch.randn(50, 3, generator=generator, dtype=torch.float64)


def parts(x):
    return x[:24].view(6, 4), x[24:114].view(30, 3), x[114:]


def see(camera, point):
    return (camera[:, :3] * point).sin()[:, :2] * camera[:, 3:] + point[:, 2:].square()


def filled(points):
    whole = points.new_zeros(31, 3)
    whole[1:] = points
    return whole


class Once(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x)
        return x.sin()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx, gradient):
        return gradient * ctx.saved_tensors[0].cos()


GATHERED = {
    "indexing": lambda c, p, s: see(c[A], p[B]),
    "index_select": lambda c, p, s: see(c.index_select(0, A), p.T.index_select(1, B).T),
    "embedding": lambda c, p, s: see(embedding(A, c, padding_idx=2), embedding(B, p)),
    "gather": lambda c, p, s: see(c[A], p.gather(0, B[:, None].expand(-1, 3))),
    "unbound": lambda c, p, s: (lambda x, y, z: x * y.exp() - z * c[A, 0])(*p[B].unbind(1)),
    "fixed first": lambda c, p, s: see(c[A], torch.cat([DATA[:1].to(p), p[1:]])[B]),
    "both ends": lambda c, p, s: p[torch.stack([B, C])].prod(0),
    "components first": lambda c, p, s: see(c[A], p[B]).T.ravel(),
    "shared": lambda c, p, s: s[0].exp() * see(c[A], p[B] * s[1:4]) + s[4:],
    "priors": lambda c, p, s: torch.cat([see(c[A], p[B]).ravel(), (p * 0.1).ravel(), c[0] ** 2, s - 1]),
    "two terms": lambda c, p, s: torch.cat([see(c[A], p[B]).ravel(), (p[B[:20]] * p[C[:20]]).ravel()]),
    "table": lambda c, p, s: see(normalize(c)[A], p[B]),
    "table with shared": lambda c, p, s: see(c[A], torch.cat([normalize(p[:, :2] * s[0]), p[:, 2:]], 1)[B]),
    "table of a table": lambda c, p, s: see(c.exp()[A], p[B])[DATA[:, 0] > 0],
    "table used directly": lambda c, p, s: (lambda q: torch.cat([q[B] * q[C], q - p]))(p.tanh()),
    "assigned": lambda c, p, s: see(c[A], filled(p)[B]),
    "matrices": lambda c, p, s: (c.view(6, 2, 2).matrix_exp()[A] @ p[B, :2, None])[..., 0],
    "slices": lambda c, p, s: p[1:] * p[:-1].cos(),
    "no second derivative": lambda c, p, s: Once.apply(see(c[A], p[B])),
    "a parameter itself": lambda c, p, s: p[B],
}
COLOURED = {
    "computed slices": lambda c, p, s: p.sin().diff(dim=0).diff(dim=0),
    "all pairs": lambda c, p, s: (c.ravel()[:, None] - p[:, 0]).tanh(),
    "wide rows": lambda c, p, s: torch.cat([p.ravel().exp().diff(), p.square().sum().view(1), p[:, 0].mean().view(1)]),
    "scattered": lambda c, p, s: p.index_add(0, B[:20], p[C[:20]].sin()),
    "stencil": lambda c, p, s: torch.conv1d(p.view(1, 1, -1).cos(), s[:3].view(1, 1, 3)),
}


def linearize(route, function, x):
    return route.jacobian(Evaluation(Function(function, torch.finfo(x.dtype).eps), x, None, 2**30))


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("name", [*GATHERED, *COLOURED])
def test_the_jacobian_is_right_and_its_plan_is_kept(name, dtype):
    def function(x):
        return {**GATHERED, **COLOURED}[name](*parts(x)).reshape(-1)

    torch.manual_seed(0)
    route, patterns = Sparse(insist=True), []
    for x in torch.randn(2, 120, dtype=dtype):
        jacobian = linearize(route, function, x)
        patterns.append(jacobian.pattern)
    expected = torch.autograd.functional.jacobian(function, x, vectorize=name != "no second derivative")
    assert_close(jacobian.dense(), expected)
    assert patterns[0] is patterns[1]
    assert ("gathers" in route.taken.why) == (name in GATHERED)
    assert jacobian.sparse().values().numel() <= 4 * expected.count_nonzero()


@pytest.mark.parametrize("mix", [lambda r: r, lambda r: r.diff()], ids=["gathered", "coloured"])
def test_new_indices_and_branches_get_a_new_plan(mix):
    torch.manual_seed(0)
    route = Sparse(insist=True)
    for x in 0 * torch.ones(120).double(), *torch.randn(3, 120).double():
        a, b = torch.randint(120, (2, 80))

        def function(x):
            return mix((x[a] * x[b]).relu() + x[a].sin())

        assert_close(linearize(route, function, x).dense(), torch.autograd.functional.jacobian(function, x))


def test_rows_that_mix_are_not_taken_for_sparse():
    def function(x):
        residuals = see(*(each[index] for each, index in zip(parts(x), (A, B), strict=False)))
        return (residuals - residuals.mean(0)).ravel()

    assert linearize(Sparse(), function, torch.rand(120, generator=generator).double()) is None


def test_a_custom_function_outside_gathers_falls_back_with_a_warning():
    with pytest.warns(UserWarning, match='jacobian="sparse" does not apply.*backward'):
        assert linearize(Sparse(insist=True), lambda x: Once.apply(x).diff(), torch.ones(120).double()) is None
