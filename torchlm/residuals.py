"""Functions that turn predictions into residuals, so that ½‖r‖² is the cost that the problem calls for."""

import torch
from torch import Tensor

__all__ = ["cross_entropy", "poisson", "relative"]

_LABELS = "torchlm.labels"


def _check_shapes(prediction: Tensor, name: str, data: Tensor) -> None:
    shape = torch.broadcast_shapes(prediction.shape, data.shape)
    if shape not in (prediction.shape, data.shape):
        raise ValueError(
            f"prediction has shape {tuple(prediction.shape)} and {name} {tuple(data.shape)}, which broadcast to "
            f"{tuple(shape)}; give them one shape"
        )


def relative(prediction: Tensor, y: Tensor) -> Tensor:
    """(prediction − y) / y, for data whose errors are in proportion to their size. A y of 0 gives inf or NaN.

    >>> relative(torch.tensor([3.0, 50.0]), torch.tensor([2.0, 100.0])).tolist()
    [0.5, -0.5]
    """
    _check_shapes(prediction, "y", y)
    return (prediction - y) / y


def poisson(prediction: Tensor, counts: Tensor) -> Tensor:
    """Deviance residuals: ½‖r‖² is the negative Poisson log-likelihood, less that of a perfect fit.

    r² = 2 (μ − k + k log(k/μ)) for an expected count μ and a count k, and r has the sign of μ − k. It is smooth through
    μ = k. A negative prediction or count gives NaN, which rejects a trial.

    >>> poisson(torch.tensor([2.0, 5.0]), torch.tensor([0.0, 5.0])).tolist()
    [2.0, 0.0]
    """
    _check_shapes(prediction, "counts", counts)
    return deviance(prediction, counts.to(prediction.dtype))


def deviance(prediction: Tensor, counts: Tensor, logarithm: Tensor | None = None) -> Tensor:
    """Poisson's. `logarithm` is that of the prediction, for a caller whose prediction may underflow."""
    empty = counts == 0
    k = torch.where(empty, 1, counts)
    mean = torch.where(empty, 1, prediction)
    # With s = (μ − k)/(μ + k), log(μ/k) = 2 atanh s, and so r² = 2 (μ − k) s − 4k (s³/3 + s⁵/5 + …).
    s = (mean - k) / (mean + k)
    near = s.abs() < 0.1
    t = torch.where(near, s, 0)
    terms = 8 if prediction.dtype == torch.float64 else 4
    series = torch.zeros_like(t)
    for power in range(terms, 0, -1):
        series = series * (t * t) + 1 / (2 * power + 1)
    close = t * (2 * (mean + k) - 4 * k * t * series).sqrt()
    away = torch.where(near, 2 * k, mean)
    log_ratio = (away / k).log() if logarithm is None else torch.where(near | empty, 0, logarithm - k.log())
    far = (away - k).sign() * (2 * (away - k - k * log_ratio)).sqrt()
    # The smallest normal number keeps the derivative finite where both the prediction and the count are 0.
    nothing = (2 * torch.where(empty, prediction, 1) + torch.finfo(prediction.dtype).tiny).sqrt()
    return torch.where(empty, nothing, torch.where(near, close, far)).masked_fill(counts < 0, torch.nan)


def cross_entropy(logits: Tensor, target: Tensor) -> Tensor:
    """Residuals of the shape of `logits`: ½‖r‖² is `F.cross_entropy(logits, target, reduction="sum")`.

    They are the Poisson deviances of the class probabilities. With one residual a class, JᵀJ has the curvature between
    classes that the single residual √(2·loss) lacks, and without which ReLU networks crawl.

    Args:
        logits: Shape (samples, classes, …).
        target: Class indices of shape (samples, …), where -100 marks a sample to ignore; or class probabilities of the
            shape of `logits`, in which case the cost is less by their entropy, a constant.

    >>> round(cross_entropy(torch.zeros(1, 2), torch.tensor([0])).square().sum().item() / 2, 4)  # log 2
    0.6931
    """
    if logits.ndim < 2 or logits.shape[1] < 2:
        raise ValueError(
            f"logits must have shape (samples, classes, …) with 2 or more classes, not {tuple(logits.shape)}"
        )
    expected = logits.shape if target.is_floating_point() else logits.shape[:1] + logits.shape[2:]
    if target.shape != expected:
        raise ValueError(
            f"target is {target.dtype} of shape {tuple(target.shape)}; for logits of shape {tuple(logits.shape)} it "
            "must hold integer class indices, without the class axis, or probabilities with it"
        )
    logarithm = logits.log_softmax(1)
    if target.is_floating_point():
        return _marked(deviance(logarithm.exp(), target.to(logits.dtype), logarithm))
    ignored = (target == -100).unsqueeze(1)
    one_hot = torch.zeros_like(logits).scatter(1, target.unsqueeze(1).masked_fill(ignored, 0).long(), 1.0)
    return _marked(deviance(logarithm.exp(), one_hot, logarithm).masked_fill(ignored, 0))


def _marked(residuals: Tensor) -> Tensor:
    if residuals.grad_fn is not None:
        residuals.grad_fn.metadata[_LABELS] = True  # type: ignore[index]
    return residuals


def are_of_labels(residuals: Tensor) -> bool:
    """Whether they come straight from `cross_entropy`, so that there is no level of noise to estimate from them."""
    return residuals.grad_fn is not None and _LABELS in residuals.grad_fn.metadata  # type: ignore[operator]
