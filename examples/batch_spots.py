"""Localise 20,000 faint spots under Poisson noise, and compare the scatter with the Cramér-Rao bound."""

import matplotlib.pyplot as plt
import torch

import torchlm


def spot(pixels, photons, x0, y0, width, background):
    x, y = pixels
    shape = torch.exp(-((x - x0) ** 2 + (y - y0) ** 2) / (2 * width**2))
    return photons / (2 * torch.pi * width**2) * shape + background


torch.manual_seed(0)
pixels = tuple(axis.reshape(-1) for axis in torch.meshgrid(torch.arange(9.0), torch.arange(9.0), indexing="xy"))
truth = torch.tensor([500.0, 4.2, 3.9, 1.2, 3.0])
expected = spot(pixels, *truth)
counts = torch.poisson(expected.expand(20_000, -1))

start = {"photons": counts.sum(1), "x0": 4, "y0": 4, "width": 1.5, "background": 1}
fits = torchlm.fit_batch(spot, pixels, counts, start, loss="poisson", bounds={"background": (0, None)})
print(fits)

# No unbiased estimate scatters less than the inverse of the Fisher information allows.
jacobian = torch.autograd.functional.jacobian(lambda parameters: spot(pixels, *parameters), truth)
bound = torch.linalg.inv(jacobian.T @ (jacobian / expected[:, None])).diagonal().sqrt()
print(f"\n{'':<12}{'scatter':>10}{'Cramér-Rao':>12}{'median stderr':>15}")
for (name, values), limit in zip(fits.params.items(), bound, strict=True):
    print(f"{name:<12}{values.std():>10.4f}{limit:>12.4f}{fits.stderr[name].median():>15.4f}")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.8), layout="constrained")
figure.colorbar(left.imshow(counts[0].reshape(9, 9).numpy(), cmap="magma"), label="counts")
left.plot(fits.params["x0"][0].item(), fits.params["y0"][0].item(), "c+", markersize=14)
left.set(title="One spot and its fitted centre", xlabel="x (pixels)", ylabel="y (pixels)")
right.hist(fits.params["x0"].numpy(), 60, density=True, color="lightsteelblue", label="estimates")
grid = truth[1] + bound[1] * torch.linspace(-4, 4, 200)
density = torch.distributions.Normal(truth[1], bound[1]).log_prob(grid).exp()
right.plot(grid.numpy(), density.numpy(), "k", label="Cramér-Rao bound")
right.set(title="All spots", xlabel="x0 (pixels)", ylabel="density")
right.legend(loc="upper right", fontsize="small")
figure.savefig("batch_spots.png", dpi=120)
