"""Awkward layers and ODE models

Each figure is the median time of a step, after two untimed ones, with the contenders taking turns. The middle layer of
an 8-32-32-1 network on 2,000 samples has its weight written in several ways, in float32. The recurrent networks have
16 units and read 1,000 sequences of 10 steps.

The neural ODE is a 2-32-2 network under torchdiffeq, in float64, with residuals of shape (20 times, 16 samples, 2);
under the adjoint method it is 2-4-2. `"auto"` is compared with the named route that is fastest there, over the first
three steps, planning included. "RK4 by hand" is Lotka and Volterra's four rates through 48 steps.

The last table has whole calls of `fit`: three parameters of a model with two oral doses, through other libraries'
integrators. `"auto"` is compared with the fastest named route that applies.
"""

from functools import partial

import torch
from scipy.integrate import odeint
from torch import nn

import torchlm
from benchmarks.measure import DEVICE, interleaved, seconds, table
from tests.support import odes
from tests.support.networks import WEIGHTS, mlp, reparametrised


def stepper(parameters, closure, warm=2, **options):
    optimizer = torchlm.LevenbergMarquardt(parameters, **options)
    for _ in range(warm):
        optimizer.step(closure)
    return lambda: optimizer.step(closure)


def network(kind):
    torch.manual_seed(0)
    model, x = mlp(8, 32, 32, 1), 2 * torch.rand(2000, 8, device=DEVICE) - 1
    model[2] = reparametrised(model[2], kind) if kind else model[2]
    y = x.sum(1, keepdim=True).sin()
    return stepper(model.to(DEVICE).parameters(), lambda: model(x) - y)


def recurrent(kind):
    torch.manual_seed(0)
    model, x = nn.ModuleList([kind(2, 16), nn.Linear(16, 1)]).to(DEVICE), torch.randn(10, 1000, 2, device=DEVICE)
    y = x.mean(0)[:, :1].sin()
    return stepper(model.parameters(), lambda: model[1](model[0](x)[0][-1]) - y)


def layers():
    times = interleaved({kind: network(kind) for kind in (None, *WEIGHTS)}, 15)
    rows = [
        [kind, f"{1e3 * times[kind]:.0f}", f"{times[kind] / times[None]:.1f}× the plain network's"] for kind in WEIGHTS
    ]
    times = interleaved({kind: recurrent(kind) for kind in (nn.GRU, nn.LSTM)}, 9)
    rows.append(["LSTM", f"{1e3 * times[nn.LSTM]:.0f}", f"{times[nn.LSTM] / times[nn.GRU]:.1f}× a GRU's"])
    return table(["Layer", "Step, ms", "Ratio"], rows)


def neural(method, adjoint, named, dtype=torch.float64):
    def three_steps(route):
        step = stepper(
            *odes.neural(method, adjoint, 4 if adjoint else 32, dtype=dtype, device=DEVICE), 0, jacobian=route
        )
        return lambda: [step() for _ in range(3)]

    times = {route: seconds(three_steps(route)) for route in (*named, "auto")}
    best = min(named, key=times.get)
    name = f"{method}{', adjoint' * adjoint}{', float32' * (dtype == torch.float32)}"
    return [name, f"{1e3 * times['auto'] / 3:.0f}", f'{times["auto"] / times[best]:.2f}× `"{best}"`']


def integrators():
    rows = [neural("rk4", False, ["autograd"]), neural("dopri5", False, ["autograd"])]
    rows += [neural("dopri5", True, ["central"]), neural("rk4", True, ["central"], torch.float32)]
    parameters, closure = odes.predator_and_prey(device=DEVICE)
    times = interleaved({"step": stepper(parameters, closure), "forward": closure}, 3)
    rows.append(["RK4 by hand", f"{1e3 * times['step']:.0f}", f"{times['step'] / times['forward']:.1f} forward passes"])
    return table(["ODE", "Step, ms", "Ratio"], rows)


def with_scipy(rates, state, times):
    def slopes(t, y):
        return rates(t, torch.from_numpy(y)).detach().numpy()

    return torch.from_numpy(odeint(slopes, state.detach().numpy(), times.numpy(), tfirst=True))


def dosing():
    rows = []
    for name, options, named in (
        ("torchdiffeq, rk4", {"method": "rk4", "options": {"step_size": 0.5}}, ["central", "autograd"]),
        ("torchdiffeq, dopri5", {"rtol": 1e-5, "atol": 1e-7}, ["central"]),
        ("SciPy's odeint", {"solve": with_scipy}, ["central"]),
    ):
        fit = partial(torchlm.fit, *odes.dosing(doses=2, **options), [1, 0.2, 15])
        times = {route: seconds(partial(fit, jacobian=route)) for route in (*named, "auto")}
        best = min(named, key=times.get)
        rows.append([name, f"{1e3 * times['auto']:.0f}", f'{times["auto"] / times[best]:.2f}× `"{best}"`'])
    return table(["Dosing model", "Fit, ms", "Ratio"], rows)


def report():
    return f"{layers()}\n\n{integrators()}\n\n{dosing()}"


if __name__ == "__main__":
    print(report())
