"""One point per iteration in TensorBoard. The writer is the user's, so nothing here imports TensorBoard."""

import weakref
from typing import Any

from torchlm.basics.records import Iteration

_FIELDS = ("cost", "mu", "rho", "gradient_norm", "step_norm", "trials")
_CHARTS = {"cost": ["cost"], "damping μ": ["mu"], "gain ratio ρ": ["rho"], "cost, μ and ρ": ["cost", "mu", "rho"]}
_LAYOUT = {  # Its tags are regular expressions.
    "torchlm": {title: ["Multiline", [f"^torchlm/{name}$" for name in names]] for title, names in _CHARTS.items()}
}
_laid_out: weakref.WeakSet[Any] = weakref.WeakSet()  # TensorBoard wants one layout per run.


def check_writer(writer: Any) -> Any:
    if writer is not None and not callable(getattr(writer, "add_scalar", None)):
        raise TypeError(
            f"writer must be a TensorBoard SummaryWriter, not {writer!r}; pass "
            'torch.utils.tensorboard.SummaryWriter("runs/name")'
        )
    return writer


def log_iteration(writer: Any, record: Iteration) -> None:
    if writer is None:
        return
    if hasattr(writer, "add_custom_scalars") and writer not in _laid_out:
        _laid_out.add(writer)
        writer.add_custom_scalars(_LAYOUT)
    for name in _FIELDS:
        writer.add_scalar(f"torchlm/{name}", getattr(record, name), record.index)
    for name, cost in record.cost_terms.items():
        writer.add_scalar(f"torchlm/cost_terms/{name}", cost, record.index)
    for position, (group, decay) in enumerate(record.weight_decay.items()):
        writer.add_scalar("torchlm/weight_decay" + (f"/{group}" if position else ""), decay, record.index)
    if record.violation is not None:
        writer.add_scalar("torchlm/violation", record.violation, record.index)
    if record.effective_parameters is not None:
        writer.add_scalar("torchlm/effective_parameters", record.effective_parameters, record.index)


def log_validation(writer: Any, record: Iteration) -> None:
    if writer is not None and record.validation_cost is not None:
        writer.add_scalar("torchlm/validation_cost", record.validation_cost, record.index)


def flush(writer: Any) -> None:
    if hasattr(writer, "flush"):
        writer.flush()
