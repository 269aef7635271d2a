import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck

import torchlm
from torchlm import models
from torchlm.inference import implicit

T = torch.linspace(0, 3, 6, dtype=torch.float64)
START = {"a": 2.0, "k": 1.0}
noises = pytest.mark.parametrize("noise", [0.01, 0.5], ids=["small residuals", "large residuals"])


def decay(t, a, k):
    return a * torch.exp(-k * t)


def leaf(values):
    return torch.as_tensor(values, dtype=torch.float64).clone().requires_grad_()


def observed(noise, *batch):
    """The misfit is no noise but a wave, which keeps the minimum well defined however large it is."""
    return leaf(decay(T, 2, 1) + noise * (torch.cos(2.5 * T) + 0.2 * torch.randn(*batch, len(T), dtype=torch.float64)))


def stacked(fit):
    return torch.stack(list(fit.params.values()), -1)


def check(function, *inputs, checker=gradcheck):
    assert checker(function, inputs)


@noises
def test_fit_passes_gradcheck_for_x_y_weights_and_a_closed_over_tensor(noise):
    def parameters(x, y, weights, level):
        return stacked(torchlm.fit(lambda t, a, k: decay(t, a, k) + level, x, y, START, weights=weights))

    check(parameters, leaf(T), observed(noise), leaf(1 + T), leaf(0.1))


@noises
def test_fit_batch_passes_gradcheck_for_x_y_sigma_and_a_closed_over_tensor(noise):
    def parameters(x, y, sigma, level):
        return stacked(torchlm.fit_batch(lambda t, a, k: decay(t, a, k) + level, x, y, START, sigma=sigma))

    check(parameters, leaf(T), observed(noise, 2), leaf(1 + T), leaf(0.1))


@noises
def test_least_squares_passes_gradcheck_for_args_and_a_closed_over_tensor(noise):
    def parameters(y, scale):
        return torchlm.least_squares(lambda p, y: scale * (decay(T, *p) - y), T.new_tensor([2, 1]), args=(y,)).x

    check(parameters, observed(noise), leaf(1 + T))


@pytest.mark.parametrize("checker", [gradcheck, gradgradcheck])
@pytest.mark.parametrize("extra", [False, True], ids=["square", "redundant"])
def test_solve_passes_gradcheck(checker, extra):
    def root(c):
        def equations(p):
            circle, curve = p[0] ** 2 + p[1] ** 2 - c[0], 1e6 * (p[1] - c[1] * p[0].exp())
            return torch.stack([circle, curve, 3 * circle][: 2 + extra])

        return torchlm.solve(equations, T.new_tensor([1, 1])).x

    check(root, leaf([4, 0.5]), checker=checker)


def test_large_residuals_need_more_than_gauss_newton():
    """The problems above can tell the exact Hessian from JᵀJ."""
    y = observed(0.5)
    theta = stacked(torchlm.fit(decay, T, y, START))
    exact = torch.stack([torch.autograd.grad(each, y, retain_graph=True)[0] for each in theta])
    gauss_newton = torch.linalg.pinv(torch.func.jacrev(lambda p: decay(T, *p))(theta.detach()))
    assert (exact - gauss_newton).norm() > 0.03 * exact.norm()


@pytest.mark.parametrize("function", [torchlm.fit, torchlm.fit_batch])
class TestBothFits:
    @staticmethod
    def data(function, noise=0.3):
        return observed(noise, *([1] if function is torchlm.fit_batch else []))

    def test_second_derivatives_are_exact(self, function):
        check(lambda y: stacked(function(decay, T, y, START)), self.data(function), checker=gradgradcheck)

    @pytest.mark.parametrize("loss", ["huber", "cauchy"])
    def test_robust_losses(self, function, loss):
        check(lambda y: stacked(function(decay, T, y, START, loss=loss, f_scale=0.3)), self.data(function))

    def test_poisson_likelihood(self, function):
        counts = leaf((10 * self.data(function).detach()).abs().round() + 1)
        check(lambda y: stacked(function(decay, T, y, {"a": 20.0, "k": 1.0}, loss="poisson")), counts)

    def test_priors_and_fixed_values(self, function):
        y = self.data(function).detach()

        def parameters(a, mean, sd):
            return stacked(function(decay, T, y, {"k": 1.0}, fixed={"a": a}, prior={"k": (mean, sd)}))

        check(parameters, leaf(2.2), leaf(0.7), leaf(0.5))

    def test_a_parameter_at_its_bound_has_zero_gradient_and_the_rest_keep_theirs(self, function):
        y = self.data(function, noise=0.02)
        fit = function(decay, T, y, {"a": 2.0, "k": 0.4}, bounds={"k": (0, 0.5)})
        assert not torch.autograd.grad(fit.params["k"].sum(), y, retain_graph=True)[0].any()
        column = decay(T, 1, 0.5)
        (gradient,) = torch.autograd.grad(fit.params["a"].sum(), y)
        torch.testing.assert_close(gradient, (column / column.square().sum()).expand_as(y))

    def test_missing_points_get_zero_gradient(self, function):
        y, level = self.data(function).detach(), leaf(0.1)
        y[..., 3] = torch.nan
        options = {"nan_policy": "omit"} if function is torchlm.fit else {}
        fit = function(lambda t, a, k: decay(t, a, k) + level, T, y.requires_grad_(), START, **options)
        stacked(fit).sum().backward()
        assert not y.grad[..., 3].any()
        assert y.grad[..., 4:].abs().min() > 0
        assert level.grad.isfinite()

    def test_a_ready_model_with_no_start(self, function):
        y = self.data(function, noise=0.05)
        ready, plain = (
            torch.autograd.grad(stacked(fit).sum(), y)[0]
            for fit in (function(models.exponential_decay, T, y), function(decay, T, y, START))
        )
        torch.testing.assert_close(ready, plain, rtol=1e-6, atol=1e-8)

    def test_nothing_is_recorded_under_no_grad(self, function):
        y = self.data(function)
        with torch.no_grad():
            assert not stacked(function(decay, T, y, START)).requires_grad

    def test_the_graph_does_not_grow_with_the_iterations(self, function):
        def nodes(tensor):
            seen, todo = set(), [tensor.grad_fn]
            while todo:
                if (node := todo.pop()) is not None and node not in seen:
                    seen.add(node)
                    todo += [each for each, _ in node.next_functions]
            return len(seen)

        y = self.data(function, noise=0.01)
        near, far = (function(decay, T, y, start) for start in (START, {"a": 500.0, "k": -1.0}))
        assert nodes(stacked(near)) == nodes(stacked(far)) > 1


def test_complex_data():
    def response(w, r, tau):
        return r / (1 + 1j * w * tau)

    y = response(T, 2, 1) + 0.2 * torch.randn(len(T), dtype=torch.complex128)
    check(lambda y: stacked(torchlm.fit(response, T, y, (2.0, 1.0))), y.requires_grad_())


def test_failed_members_poison_nothing(monkeypatch):
    monkeypatch.setattr(implicit, "_CHUNK", 2)

    def gradients(y):
        y, x, level = leaf(y), leaf(T), leaf(0.1)
        fits = torchlm.fit_batch(lambda t, a, k: decay(t, a, k) + level, x, y, START)
        stacked(fits).nan_to_num(0, 0, 0).sum().backward()
        return fits.success, y.grad, x.grad, level.grad

    good = observed(0.1, 3).detach()
    bad = torch.stack([torch.full_like(T, torch.nan), torch.full_like(T, 1e300)])
    success, by_y, *shared = gradients(torch.cat([bad, good]))
    _, alone, *shared_alone = gradients(good)
    assert success.tolist() == [False, False, True, True, True]
    torch.testing.assert_close(by_y, torch.cat([torch.zeros_like(bad), alone]))
    torch.testing.assert_close(shared, shared_alone)
    assert not any(gradient is not None and gradient.any() for gradient in gradients(bad)[1:])


def test_determined_parameters_keep_their_gradients_beside_redundant_ones():
    y = observed(0.2)
    redundant = torchlm.fit(lambda t, a, k, c: a * torch.exp(c - k * t), T, y, (2.0, 1.0, 0.1))
    plain = torchlm.fit(decay, T, y, START)
    torch.testing.assert_close(*(torch.autograd.grad(fit.params["k"], y)[0] for fit in (redundant, plain)))


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_gradients_do_not_depend_on_units(unit):
    y = observed(0.3)
    scaled = torchlm.fit(decay, T * unit, y * unit, {"a": 2 * unit, "k": 1 / unit}).params["k"] * unit
    plain = torchlm.fit(decay, T, y, START).params["k"]
    torch.testing.assert_close(torch.autograd.grad(scaled, y), torch.autograd.grad(plain, y))


def test_a_hessian_that_is_not_finite_gives_a_warning_and_no_nan():
    level = leaf(1.0)
    with pytest.warns(RuntimeWarning, match="zero gradients"):
        theta = implicit.attach_minimum(lambda p: level * p.abs().pow(1.5).sum(), T.new_zeros(1))
    (theta.sum() + level).backward()
    assert level.grad == 1


def test_tensors_stay_on_the_device_of_the_data(device):
    target = leaf([[1.0, 2], [3, 4]]).to(device)
    succeeded = torch.tensor([True, False], device=device)
    with torch.device("meta"):
        theta = implicit.attach_minima(lambda p, rows: (p - target[rows]).square().sum(1), target.detach(), succeeded)
        root = implicit.attach_root(lambda p: p - target[1], target[1].detach())
    assert torch.autograd.grad(theta.sum() + 2 * root.sum(), target)[0].tolist() == [[1, 1], [2, 2]]
