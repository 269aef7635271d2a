"""What to tell the user when their function runs neither with tensors nor with NumPy's arrays."""

import torch

from torchlm.basics.checks import with_note


def raise_if_out_of_memory(error: Exception, subject: str) -> None:
    """No other way of calling would need less."""
    if isinstance(error, MemoryError | torch.OutOfMemoryError) or "can't allocate memory" in str(error):
        raise MemoryError(
            f"{subject} ran out of memory: {error}. Look for a column of shape (N, 1) that meets a vector of shape "
            "(N,) and makes N × N numbers, and flatten it"
        ) from error


def _wants_number(error: Exception) -> bool:
    return any(words in str(error) for words in ("converted to Python scalars", "cannot be converted to Scalar"))


def likeliest_error(
    in_torch: Exception, in_numpy: Exception, subject: str, uses_numpy: bool, prefers_numpy: bool
) -> Exception:
    """The error from the library that the function seems to be written with, with a note on the cure.

    `uses_numpy` says that it handed a tensor to NumPy, and `prefers_numpy` that the caller's data are NumPy's.
    """
    refuses_arrays = isinstance(in_numpy, TypeError | AttributeError) and not _wants_number(in_numpy)  # As torch does.
    is_numpy = uses_numpy or (prefers_numpy and not refuses_arrays)
    chosen, other = (in_numpy, in_torch) if is_numpy else (in_torch, in_numpy)
    library = "np" if is_numpy else "torch"
    if any(words in str(chosen) for words in ("truth value of an array", "Boolean value of Tensor")):
        cure = f"write {library}.where(condition, a, b) for `if`, & for `and`, and {library}.maximum for `max`"
    elif _wants_number(chosen):
        cure = f"write {library}.sin for math.sin and so on, and leave out float()"
    elif isinstance(chosen, AttributeError) and "'dict' object" in str(chosen):
        return with_note(chosen, f'torchlm gives {subject} a table as a dict of arrays, so write x["name"] for x.name.')
    elif repr(chosen) != repr(other):
        used, unused = ("NumPy", "torch") if is_numpy else ("torch", "NumPy")
        return with_note(
            chosen,
            f"torchlm called {subject} with {used} arrays. With {unused} arrays it raised {other!r}. Write it with one "
            "library throughout.",
        )
    else:
        return chosen
    return with_note(
        chosen, f"torchlm gives {subject} whole arrays, not one number at a time: {cure}; or wrap it in np.vectorize."
    )
