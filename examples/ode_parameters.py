"""The rates of a predator-prey equation, from both populations. The integrator is written by hand."""

import torch

import torchlm


def populations(t, birth, predation, conversion, death):
    """Lotka and Volterra's equations by the classical Runge-Kutta method, of shape (2, len(t))."""
    growth, coupling = torch.stack([birth, -death]), torch.stack([-predation, conversion])

    def slope(state):
        return state * (growth + coupling * state.flip(0))

    states = [t.new_tensor([10.0, 5.0])]
    for h in t.diff().tolist():
        now = states[-1]
        k1 = slope(now)
        k2 = slope(now + h / 2 * k1)
        k3 = slope(now + h / 2 * k2)
        states.append(now + h / 6 * (k1 + 2 * k2 + 2 * k3 + slope(now + h * k3)))
    return torch.stack(states, 1)


torch.manual_seed(0)
t = torch.linspace(0, 12, 49, dtype=torch.float64)
truth = torch.tensor([1.0, 0.1, 0.075, 1.5], dtype=torch.float64)
counts = populations(t, *truth) + 1.5 * torch.randn(2, 49)

fit = torchlm.fit(populations, t, counts, p0=[0.9, 0.1, 0.08, 1.4], ftol=1e-10)
print(fit)
print("\nthe truth is", truth.tolist())

figure = fit.plot()
prey, _, predators, _ = figure.axes  # A panel for each output, above its residuals.
prey.set(title="prey", ylabel="population")
predators.set(title="predators")
figure.savefig("ode_parameters.png")
