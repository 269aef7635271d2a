"""A circle through noisy points on an arc. A circle is not a function y(x), so the residuals are distances to it."""

import matplotlib.pyplot as plt
import torch

import torchlm


def distances(circle, x, y):
    centre_x, centre_y, radius = circle
    return torch.hypot(x - centre_x, y - centre_y) - radius


torch.manual_seed(0)
angle = torch.linspace(0, 2.5, 40, dtype=torch.float64)
x = 1 + 3 * angle.cos() + 0.08 * torch.randn(40)
y = -2 + 3 * angle.sin() + 0.08 * torch.randn(40)

result = torchlm.least_squares(distances, [x.mean(), y.mean(), 1], args=(x, y))
centre_x, centre_y, radius = result.x.tolist()
print(result.message)
print(f"centre ({centre_x:.3f}, {centre_y:.3f}), radius {radius:.3f}; the truth is (1, -2) and 3")

figure, axes = plt.subplots(layout="constrained")
axes.plot(x, y, "o", markersize=4, label="data")
axes.add_patch(plt.Circle((centre_x, centre_y), radius, fill=False, color="C1", label="fit"))
axes.plot(centre_x, centre_y, "+", color="C1")
axes.set(aspect="equal", xlabel="x", ylabel="y")
axes.legend(loc="lower right")
figure.savefig("circle.png")
