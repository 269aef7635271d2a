"""The four methods on Rosenbrock's valley, with their paths drawn on the contours of the cost."""

import matplotlib.pyplot as plt
import torch

import torchlm


def residuals(x):
    return torch.stack([10 * (x[1] - x[0] ** 2), 1 - x[0]])


grid = torch.meshgrid(torch.linspace(-1.6, 1.6, 300), torch.linspace(-0.8, 1.6, 300), indexing="xy")
height = (residuals(grid).square().sum(0) / 2).log10()
figure, axes = plt.subplots(2, 2, figsize=(9, 7), sharex=True, sharey=True, layout="constrained")
methods = [torchlm.SteepestDescent, torchlm.Newton, torchlm.GaussNewton, torchlm.LevenbergMarquardt]

results = {}
for method, panel in zip(methods, axes.flat, strict=True):
    x = torch.tensor([-1.2, 0.4], dtype=torch.float64, requires_grad=True)
    path = [x.tolist()]
    result = method([x]).minimize(lambda: residuals(x), max_iter=300, callback=lambda _: path.append(x.tolist()))
    results[method.__name__] = result, path
    print(f"{method.__name__:>18}: {result.nit:3} iterations, cost {result.cost:.1e}; {result.message}")
    panel.contour(*grid, height, levels=14, colors="0.7", linestyles="solid", linewidths=0.6)
    panel.plot(*zip(*path, strict=True), ".-", label="iterations")
    panel.plot(*path[0], "ks", label="start")
    panel.plot(1, 1, "r*", markersize=12, label="minimum")
    panel.set_title(f"{method.__name__}: {result.nit} iterations{'' if result.success else ', not converged'}")
axes[0, 0].legend(loc="upper center")
figure.supxlabel("x[0]")
figure.supylabel("x[1]")
figure.savefig("four_methods.png")
