"""What the caller of a batch has chosen, besides the problem."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchlm.problem.batch import Batch
from torchlm.solver.options import Options
from torchlm.solver.review.restart import ITERATIONS
from torchlm.solver.run import minimize
from torchlm.solver.settings import Settings

ONE_RUN = 2 * ITERATIONS


class BatchSettings(NamedTuple):
    options: Options
    max_iter: int = ONE_RUN
    """Of one run."""
    absolute_sigma: bool = False
    compile: bool | str = "auto"
    progress: bool | None = None
    writer: Any = None
    total: int | None = None
    """The most iterations of a fit in all its runs."""

    def limited_to(self, total: int) -> "BatchSettings":
        """A large budget keeps enough back for one restart."""
        return self._replace(max_iter=total - ITERATIONS * (total >= ONE_RUN + ITERATIONS), total=total)

    def left_after(self, iterations: Tensor) -> Tensor:
        """The iterations that fits may have in their next run."""
        limit = torch.full_like(iterations, self.max_iter)
        return limit if self.total is None else limit.minimum(self.total - iterations)

    def for_one_fit(self, batch: Batch) -> Settings:
        """For a member that is fitted alone."""
        jacobian = "central" if "autograd" in batch.avoided else "auto"
        given = {"loss": self.options.loss, "f_scale": self.options.f_scale, "jacobian": jacobian}
        return Settings.of(minimize, given, batch.place.device).quiet()
