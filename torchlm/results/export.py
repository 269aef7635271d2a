"""Results as plain data and as pandas tables. pandas is loaded on first use."""

import math
from collections.abc import Mapping
from enum import Enum
from typing import Any

import numpy as np
from torch import Tensor

from torchlm.basics.arrays import to_numpy


def pandas() -> Any:
    try:
        import pandas
    except ImportError as error:
        raise ImportError("to_frame needs pandas: pip install pandas, or use to_dict") from error
    return pandas


def as_numpy(values: Any) -> np.ndarray:
    return to_numpy(values) if isinstance(values, Tensor) else np.asarray(values)


def plain(value: Any) -> Any:
    """Dicts, lists, numbers, strings and None alone. JSON has no NaN or inf, so these become None."""
    if isinstance(value, Enum):
        return value.name
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, tuple | list):
        return [plain(item) for item in value]
    if isinstance(value, Tensor) or hasattr(value, "__array__"):
        array = as_numpy(value)
        if array.dtype.kind in "biu" or (array.dtype.kind == "f" and np.isfinite(array).all()):
            return array.tolist()
        return plain((array.astype(str) if array.dtype.kind in "mM" else array).tolist())
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, int | str) else str(value)


def index_of(labels: Any, name: str) -> Any:
    """The user's own index as it is, or one made of their labels."""
    library = pandas()
    if isinstance(labels, library.Index):
        return labels
    return library.Index(to_numpy(labels) if isinstance(labels, Tensor) else labels, name=name, tupleize_cols=False)


def frame_of_batch(
    params: Mapping[str, Any], stderr: Mapping[str, Any], others: Mapping[str, Any], labels: Any = None
) -> Any:
    """A row for each fit, with the columns a, a_stderr, b, b_stderr, … and then the `others`.

    A column whose name a parameter has taken gets "fit_" before it.
    """
    library, columns = pandas(), dict[str, Any]()

    def unused(name: str) -> str:
        return unused(f"fit_{name}") if name in params or name in columns else name

    for name in params:
        columns |= {name: params[name], unused(f"{name}_stderr"): stderr[name]}
    for name, values in others.items():
        columns[unused(name)] = values
    shape = tuple(next(iter(params.values())).shape)
    if labels is not None:
        index = index_of(labels, "group")
    elif len(shape) > 1:
        index = library.MultiIndex.from_product([range(size) for size in shape])
    else:
        index = library.RangeIndex(math.prod(shape), name="fit")
    return library.DataFrame({name: as_numpy(values).reshape(-1) for name, values in columns.items()}, index, copy=True)
