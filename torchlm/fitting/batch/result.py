"""The result of a batch of fits."""

from dataclasses import dataclass
from typing import Any

import torch

from torchlm.basics.stored import Stored, public
from torchlm.solver.records import Status

_FAILURES = {
    Status.UNFINISHED: "not converged (raise max_iter, or start closer)",
    Status.STALLED: "stalled (start elsewhere, or bound the parameters to where the model is defined)",
    Status.UNDETERMINED: "undetermined (the data do not fix the parameters whose stderr is inf)",
    Status.NONFINITE: "not finite (no points, an inf in the data, or a start at which the model is NaN or overflows)",
}
_SHOWN = 100_000  # fits, evenly spaced, from which the display takes its quantiles


@public()
@dataclass(frozen=True, eq=False, repr=False)
class BatchFit(Stored):
    """What `fit_batch` found. Every array has the shape of the batch, which is that of y without its last axis.

    >>> import torchlm
    >>> fits = torchlm.fit_batch(lambda x, slope: slope * x, [1, 2, 3], [[2, 4, 6], [float("nan")] * 3], [1])
    >>> fits.success.tolist(), torchlm.Status(fits.status[1]).name
    ([True, False], 'NONFINITE')
    """

    params: dict[str, Any]
    """By name, the fixed ones too. NaN where the status is NONFINITE."""
    stderr: dict[str, Any]
    """By name: 0 for a fixed parameter, and inf for one that the data do not determine."""
    cost: Any
    """Half the sum of the squared weighted residuals, under the loss and with the priors."""
    status: Any
    """Integers: the codes of `Status`."""
    iterations: Any
    jacobian: str
    """How the derivatives were computed: "pointwise" (exactly, in one pass), "autograd" (exactly) or "central"."""
    compiled: bool
    """Whether a compiled kernel did the work."""

    @property
    def success(self) -> Any:
        return self.status > 0

    @property
    def message(self) -> str:
        """How many fits converged, and why the others did not."""
        status = torch.as_tensor(self.status, device=getattr(self.status, "device", "cpu"))
        counts = {words: int((status == code).sum()) for code, words in _FAILURES.items()}
        failures = [f"{count:,} {words}" for words, count in counts.items() if count]
        return "; ".join([f"{int((status > 0).sum()):,} of {status.numel():,} fits converged", *failures])

    def __repr__(self) -> str:
        how = "central differences" if self.jacobian == "central" else "exact derivatives"
        lines = [f"BatchFit of shape {tuple(self.status.shape)}, by {how}{', compiled' * self.compiled}"]
        lines += [f"  {part}" for part in self.message.split("; ")]
        good = _spaced(self.status) > 0
        if good.any():
            width = max(map(len, [*self.params, "parameter"]))
            lines.append(f"  {'parameter':<{width}}{'5%':>13}{'median':>13}{'95%':>13}{'median stderr':>15}")
            for name, values in self.params.items():
                spread = _spaced(values)[good].quantile(torch.tensor([0.05, 0.5, 0.95], device="cpu").double())
                columns = "".join(f"{value:>13.5g}" for value in spread.tolist())
                lines.append(f"  {name:<{width}}{columns}{_spaced(self.stderr[name])[good].median().item():>15.3g}")
        return "\n".join(lines)


def _spaced(values: Any) -> torch.Tensor:
    flat = values.reshape(-1)
    return torch.as_tensor(flat[:: len(flat) // _SHOWN + 1], device="cpu").detach().double()
