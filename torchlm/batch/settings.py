"""What the caller of a batch has chosen, besides the problem."""

from typing import Any, NamedTuple

from torchlm.problem.batch import Batch
from torchlm.solver.options import Options
from torchlm.solver.run import minimize
from torchlm.solver.settings import Settings


class BatchSettings(NamedTuple):
    options: Options
    max_iter: int = 200
    absolute_sigma: bool = False
    compile: bool | str = "auto"
    progress: bool | None = None
    writer: Any = None

    def for_one_fit(self, batch: Batch) -> Settings:
        """For a member that is fitted alone."""
        jacobian = "central" if "autograd" in batch.avoided else "auto"
        given = {"loss": self.options.loss, "f_scale": self.options.f_scale, "jacobian": jacobian}
        return Settings.of(minimize, given, batch.place.device).quiet()
