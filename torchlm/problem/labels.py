"""Puts pandas' Series and frames in the order of y, by their labels."""

from typing import Any

import numpy as np

from torchlm.basics.arrays import as_predictors


def is_labelled(value: Any) -> bool:
    return hasattr(value, "iloc") and hasattr(value, "index")


def _is_default(index: Any) -> bool:
    """Whether nobody set it."""
    return index.dtype.kind == "i" and np.array_equal(index, np.arange(len(index)))


class _LabelledAxis:
    def __init__(self, subject: str, labels: Any, size: int, are_columns: bool = False) -> None:
        """`labels` is None if y has none. Columns may be labelled in any way, such as by their times."""
        self.subject, self.labels, self.size, self.are_columns = subject, labels, size, are_columns
        self.first: tuple[str, Any] | None = None

    def is_within(self, index: Any) -> bool:
        return self.labels is not None and index.is_unique and bool(self.labels.isin(index).all())

    def order(self, index: Any, name: str) -> Any:
        """Where each of y's labels stands in the index of an argument."""
        as_given, labels = slice(None), self.labels
        cure = f"give them the same labels, or write .to_numpy() after {name} to take it by position"
        if labels is None:
            other, labels = self.first = self.first or (name, index)
            if len(index) == len(labels) and not index.equals(labels) and index.isin(labels).all():
                raise ValueError(
                    f"{name} and {other} have their {self.subject} in different orders, and y has no labels to settle "
                    "it; put both in the order of y, or give y as a pandas object"
                )
            return as_given
        if index.equals(labels):
            return as_given
        if self.is_within(index) and not (self.are_columns and len(index) != self.size):
            if self.are_columns and _is_default(labels):
                raise ValueError(f"{name} has its labels in another order than the unnamed columns of y; {cure}")
            return index.get_indexer(labels)
        if self.are_columns or len(index) == 1 or _is_default(index) or _is_default(labels):
            return as_given
        missing = labels[~labels.isin(index)].tolist()
        fault = f"no value for {missing[0]!r}" if missing else "labels that repeat"
        raise ValueError(f"{name} has {fault}, so it cannot be matched with the {self.subject} of y; {cure}")


class PointLabels:
    """Of one fit: the index of y names its points, and the columns of a frame its outputs."""

    def __init__(self, y: Any, shape: tuple[int, ...]) -> None:
        self.axes = [_LabelledAxis("points", y.index if is_labelled(y) else None, shape[0] if shape else -1)]
        if is_labelled(y) and y.ndim == 2:
            self.axes.append(_LabelledAxis("columns", y.columns, shape[1], are_columns=True))

    def ordered(self, value: Any, name: str) -> Any:
        """Each Series or frame in an argument that has an entry for each row of y, or for each column."""
        if type(value) is dict:
            return {key: self.ordered(part, f"{name}[{key!r}]") for key, part in value.items()}
        if type(value) in (tuple, list) and value and (type(value) is tuple or is_labelled(value[0])):
            return type(value)(self.ordered(part, f"{name}[{j}]") for j, part in enumerate(value))
        if not is_labelled(value) or not (axes := [axis for axis in self.axes if axis.size == len(value)]):
            return value
        axis = next((axis for axis in axes if axis.is_within(value.index)), axes[0])
        return value.iloc[axis.order(value.index, name)]

    def noise(self, value: Any, name: str) -> Any:
        """The columns of a frame are those of y; or in a covariance matrix, its points again."""
        if is_labelled(value) and value.ndim == 2 and value.shape[1] == (across := self.axes[-1]).size:
            value = value.iloc[:, across.order(value.columns, name)]
        return self.ordered(value, name)


class Labels:
    """Of a batch: the index of y names fits, and its columns points."""

    def __init__(self, y: Any, shape: tuple[int, ...]) -> None:
        """`shape` is that of y. A Series is one list of points, as with groups."""
        is_frame, index = is_labelled(y) and len(shape) == 2, y.index if is_labelled(y) else None
        self.shape, self.is_frame = shape, is_frame
        self.fits = _LabelledAxis("fits", index if is_frame else None, shape[0] if len(shape) == 2 else -1)
        self.points = _LabelledAxis("points", y.columns if is_frame else index, shape[-1], is_frame)

    def per_fit(self, value: Any, name: str) -> Any:
        """One value for each fit, or a row of them."""
        return value.iloc[self.fits.order(value.index, name)] if is_labelled(value) else value

    def per_point(self, value: Any, name: str) -> Any:
        """A predictor, σ or the weights: along the points, the fits, or both."""
        if not is_labelled(value):
            return value
        if len(self.shape) == 1:
            return value.iloc[self.points.order(value.index, name)]
        if value.ndim == 2:
            return self.per_fit(value, name).iloc[:, self.points.order(value.columns, name)]
        axes = [axis for axis in (self.fits, self.points) if axis.size == len(value)] or [self.fits]
        if len(axes) == 2:
            named = [axis for axis in axes if axis.is_within(value.index)]
            if len(named) == 2 and not all(value.index.equals(axis.labels) for axis in named):
                raise ValueError(
                    f"the labels of {name} are those of the fits and of the points of y, so it could mean either; "
                    f"write {name}.to_numpy()[None, :] for one value a point, or [:, None] for one value a fit"
                )
            if len(named) != 1 or _is_default(value.index):
                return value
            axes = named
        (axis,) = axes
        ordered = value.iloc[axis.order(value.index, name)]
        if self.fits.size != self.points.size:
            return ordered
        return ordered.to_frame() if axis is self.fits else ordered.to_frame().T

    def predictors(self, x: Any) -> Any:
        """A frame with the columns of y has a number for each point of each fit. Any other has a predictor a column."""
        if self.is_frame and is_labelled(x) and x.shape == self.shape and self.points.is_within(x.columns):
            return self.per_point(x, "x").to_numpy(na_value=np.nan)
        return as_predictors(x, self.per_point, settings=True)
