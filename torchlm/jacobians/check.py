"""A Jacobian that rests on an assumption is checked against one plain backward pass, for a random u."""

from functools import lru_cache

import torch
from torch import Tensor

from torchlm.basics.tolerances import half_digits, is_double


@lru_cache(maxsize=4)
def probe(length: int, dtype: torch.dtype, device: torch.device, seed: int = 0) -> Tensor:
    """Entries of random sign and of size ½ to 1½: always the same, and not from the user's generator. Do not modify."""
    generator = torch.Generator("cpu").manual_seed(seed)
    with torch.inference_mode(False):
        uniform = 2 * torch.rand(length, generator=generator, dtype=dtype, device="cpu") - 1
        return (uniform + torch.where(uniform < 0, -0.5, 0.5).to(dtype)).to(device)


def error(ours: Tensor, reference: Tensor, sizes: Tensor, eps: float) -> Tensor:
    """The largest error of Jᵀu over its tolerance, given the size that each entry should have."""
    # CUDA convolutions round float32 to ten bits by default.
    tolerance = 5e-3 if ours.is_cuda and not is_double(eps) else half_digits(eps)
    allowed = tolerance * sizes + (100 * eps * sizes.amax() + torch.finfo(ours.dtype).tiny)
    return ((ours - reference).abs_().nan_to_num_(0) / allowed).amax()
