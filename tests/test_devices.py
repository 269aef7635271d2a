"""Every feature on the stand-in accelerator, and on a real one if there is any. The reference is the CPU."""

import math

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchlm
from tests.support import sparse
from tests.support.batches import START, T, decay, decays
from tests.support.networks import build, regression
from tests.support.stand_in import on_stand_in
from torchlm import LevenbergMarquardt, models

FEATURES = {}


def feature(function):
    """function(put) → tensors, where `put` moves an array to the device."""
    return FEATURES.setdefault(function.__name__, function)


def of(fit):
    return [*fit.params.values(), *fit.stderr.values()]


@feature
def one_fit(put):
    fit = torchlm.fit(decay, T, put(decays()), START, loss="huber", bounds={"k": (0, 5)}, prior={"c": (0.5, 1)})
    str(fit), fit.to_dict(), fit.plot()
    return [*of(fit), *fit.predict(T, "prediction"), *fit.derive(lambda a, k: a / k), fit.covariance, fit.sensitivity()]


@feature
def intervals(put):
    fit = torchlm.fit(decay, T, put(decays()), START)
    return [fit.confidence_intervals(method=each, names="k", samples=50)["k"][0] for each in ("profile", "bootstrap")]


@feature
def numpy_models(put):
    opaque = torchlm.fit(lambda t, a, k, c: a * np.exp(-float(k) * t) + c, T, put(decays()), START)
    return of(opaque) + of(torchlm.fit(lambda t, a, k, c: a * np.exp(-k * t) + c, T, put(decays()), START))


@feature
def no_start(put):
    return of(torchlm.fit(decay, T, put(decays()))) + of(
        torchlm.fit(models.exponential_decay + models.constant, T, put(decays()))
    )


@feature
def a_search_through_a_table(put):
    table = put(np.exp(-np.linspace(0, 8, 400)))
    fit = torchlm.fit(
        lambda t, a, k: a * table[(50 * k * t).long()], put(T), 3 * table[put(35 * T).long()], bounds={"k": (0, 1.9)}
    )
    return [fit.predict()]


@feature
def groups_ties_and_errors_in_x(put):
    options = {"groups": np.repeat([0, 1], len(T)), "shared": ["k"], "tied": {"c": lambda a: 0.1 * a}}
    together = torchlm.fit(decay, np.tile(T, 2), put(decays(2).ravel()), START, **options)
    return of(together) + of(torchlm.fit(decay, T, put(decays()), START, sigma_x=0.5))


@feature
def a_kink(put):
    y = 1 + 2 * np.maximum(T - T[8], 0) - 0.3 * (T[8] == T)
    return of(torchlm.fit(lambda t, a, b, knee: a + b * (t - knee).relu(), T, put(y), [0.5, 1, 1]))[:3]


@feature
def batches(put):
    y = decays(5)
    y[1, 3] = y[2] = math.nan
    fits = torchlm.fit_batch(decay, T, put(y), START, bounds={"k": (0, 5)}, mask=np.arange(5) < 4, compile=False)
    str(fits), fits.to_frame()
    return [*of(fits), fits.predict(), fits.covariance, fits.at_bound["k"], *fits.derive(lambda k: 1 / k), *of(fits[0])]


@feature
def batches_of_groups(put):
    fits = torchlm.fit_batch(decay, np.tile(T, 2)[3:], put(decays(2).ravel()[3:]), groups=np.repeat([0, 1], len(T))[3:])
    return [*of(fits), fits.predict()]


@feature
def gradients(put):
    y = put(decays(2)).requires_grad_()
    (
        torchlm.fit(decay, T, y[0], START).params["k"] + torchlm.fit_batch(decay, T, y, START).params["a"].sum()
    ).backward()
    return [y.grad]


@feature
def equations(put):
    t, y = put(T), put(decays())
    result = torchlm.least_squares(lambda p: decay(t, *p) - y, put([2.0, 1, 0.3]), loss="soft_l1")
    root = torchlm.solve(lambda x: x**3 - 8, put([1.0, 3.0]))
    linear = torchlm.linear_least_squares(torch.stack([t, t * t], 1), y)
    return [result.x, result.jac, root.x, linear.x, *torchlm.curve_fit(decay, t, y, [2, 1, 0.3])]


@feature
def a_network_with_error_bars(put):
    model, x, y = regression(2, 4, 1, device=put(0.0).device)
    optimizer = LevenbergMarquardt(model.parameters(), weight_decay="evidence")
    result = optimizer.minimize(closure := lambda: model(x) - y, 5, validation=lambda: model(x[:9]) - y[:9])
    return [result.x, optimizer.jacobian(closure), *optimizer.uncertainty(closure).predict(lambda: model(x))]


@feature
def a_scene(put):
    scene = sparse.street(4, 60)
    parameters, closure = type(scene)(*(each.to(put(0.0).device) for each in scene)).problem()
    return [LevenbergMarquardt(parameters, weight_decay=1e-3).minimize(closure, 3).x]


def compare(name, device):
    def on(device):
        return FEATURES[name](lambda array: torch.tensor(np.array(array, float)).to(device))

    for found, expected in zip(on(device), on("cpu"), strict=True):
        assert found.device.type == device.type
        assert_close(found.cpu(), expected, rtol=1e-4, atol=1e-6, equal_nan=True)


@pytest.mark.parametrize("name", FEATURES)
@on_stand_in
def test_a_feature_on_the_stand_in(sim, name):
    compare(name, sim.DEVICE)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
@pytest.mark.parametrize("name", FEATURES)
def test_a_feature_on_a_gpu(name):
    compare(name, torch.device("cuda"))


@on_stand_in
def test_the_stand_in_refuses_mixed_devices(sim):
    with pytest.raises(RuntimeError, match="device"):
        torch.ones(2, device=sim.DEVICE) + torch.ones(2)


@pytest.mark.parametrize("name", ["one_output", "three_outputs", "physics_with_a_constant", "weight_norm_weight"])
@on_stand_in
def test_a_trial_synchronises_once(sim, name):
    parameters, closure = build(name, sim.DEVICE)
    optimizer = LevenbergMarquardt(parameters, geodesic=False)  # A network's correction reads each of its costs.
    for _ in range(3):
        sim.counts()
        optimizer.step(closure)
    assert sum(count for kind, count in sim.counts().items() if kind.startswith("SYNC")) == optimizer.last.trials


@on_stand_in
def test_a_device_without_float64(sim):
    sim.emulate(no_float64=True)
    y = torch.tensor(decays(3), dtype=torch.float32).to(sim.DEVICE)
    found = [
        torchlm.fit(decay, np.arange(len(T)), y[0], [y.max(), 0.2, 0.3]),
        torchlm.fit(lambda t, a, k, c: a * np.exp(-float(k) * t) + c, T, y[0], START),
        torchlm.fit_batch(decay, T, y, START, compile=False),
        torchlm.fit_batch(decay, T, decays(3), START, device=sim.DEVICE, compile=False),
    ]
    for each in found:
        assert float(each.params["a"].reshape(-1)[0]) == pytest.approx(float(found[0].params["a"]), rel=1e-3)


@on_stand_in
def test_a_batch_with_no_start_whose_model_holds_a_tensor_on_the_device(sim):
    level = torch.tensor(0.5, dtype=torch.float64).to(sim.DEVICE)
    assert torchlm.fit_batch(
        lambda t, a, k: decay(t, a, k, level), T, decays(3), device=sim.DEVICE, compile=False
    ).success.all()
