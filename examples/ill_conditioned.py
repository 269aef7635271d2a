"""Two nearly parallel lines: changing one coefficient by 0.25% moves their intersection 400 times as far out."""

import math

import matplotlib.pyplot as plt
import numpy as np

import torchlm

A, b = np.array([[400.0, -201], [-800, 401]]), np.array([200.0, -200])
corner = np.array([[1, 0], [0, 0]])
x = torchlm.linear_least_squares(A, b).x
print("the solution:          ", x.round(6))
print("with 401 for the 400:  ", torchlm.linear_least_squares(A + corner, b).x.round(3))
for norm in (1, 2, math.inf):
    print(f"condition number, norm {norm}: {torchlm.conditioning(A, norm).number:.4f}")

condition = torchlm.conditioning(A)
sizes = np.geomspace(1e-3, 0.98, 60)
changes = sizes / condition.singular_values[0]
moves = [np.linalg.norm(torchlm.linear_least_squares(A + size * corner, b).x - x) / np.linalg.norm(x) for size in sizes]

figure, axes = plt.subplots(layout="constrained")
axes.loglog(changes, [condition.bound(matrix=change) for change in changes], label="the bound, for any ΔA")
axes.loglog(changes, moves, label="changing the first entry")
axes.axvline(1 / condition.number, color="gray", linestyle=":", label="1/K: A can be singular")
axes.set(title="How far the solution of Ax = b moves when A changes", xlabel="‖ΔA‖ / ‖A‖", ylabel="‖Δx‖ / ‖x‖")
axes.legend()
figure.savefig("ill_conditioned.png")
