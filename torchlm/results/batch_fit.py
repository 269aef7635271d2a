"""The result of a batch of fits."""

import copy
import math
import operator
import pickle
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import cloudpickle
import numpy as np
import torch
from torch import Tensor

from torchlm.basics.arrays import Kind, as_tensor
from torchlm.basics.kept import Kept
from torchlm.basics.modes import fitting_mode
from torchlm.basics.records import Status
from torchlm.basics.stored import Stored, public
from torchlm.basics.wording import counted
from torchlm.batch.arguments import Arguments
from torchlm.batch.members import Solved
from torchlm.batch.run import BatchSolution
from torchlm.inference.derived import derive_each, formula_of
from torchlm.problem.entries import folded, formula_of_entries, unfolded
from torchlm.problem.groups import Grouping
from torchlm.problem.labels import is_labelled
from torchlm.results.export import as_numpy, frame_of_batch, plain
from torchlm.results.fit import Fit
from torchlm.results.member import fit_of_member

_FAILURES = {
    Status.UNFINISHED: "not converged (raise max_iter, or start closer)",
    Status.STALLED: "stalled (start elsewhere, or bound the parameters to where the model is defined)",
    Status.UNDETERMINED: "undetermined (the data do not fix the parameters whose stderr is inf)",
    Status.NONFINITE: "not finite (no points, an inf, σ ≤ 0, a negative count, or a start that is not allowed)",
    Status.INFEASIBLE: "infeasible (no point was found at which the constraints hold)",
    Status.MASKED: "masked",
}
_SHOWN = 100_000  # fits, evenly spaced, from which the display takes its quantiles


@dataclass(frozen=True)
class _Indexer:
    find: Callable[[Any], Fit]

    def __getitem__(self, key: Any) -> Fit:
        return self.find(key)


@public()
@dataclass(frozen=True, eq=False, repr=False)
class BatchFit(Stored):
    """What `fit_batch` found. Every array has the shape of the batch, which is that of y without its last axis.

    An array parameter has its own axes after those. `fits[index]`, `predict`, `derive` and the statistics are computed
    on demand, from a snapshot of the model and data.

    >>> import torchlm
    >>> fits = torchlm.fit_batch(lambda x, slope: slope * x, [1, 2, 3], [[2, 4, 6], [float("nan")] * 3], [1])
    >>> fits.success.tolist(), torchlm.Status(fits.status[1]).name
    ([True, False], 'NONFINITE')
    """

    params: dict[str, Any]
    """By name, the fixed ones too. NaN for a fit that is NONFINITE, INFEASIBLE or MASKED, or has no counts at all."""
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
    groups: list[Any] | None = None
    """The labels of the groups, sorted."""
    notes: tuple[str, ...] = ()
    """Each faster way of calling the model that disagreed with it at the answers, and what was done instead."""

    @classmethod
    def _of(cls, solution: BatchSolution, memory_limit: int | None) -> "BatchFit":
        arguments, params, stderr, cost, status, iterations, jacobian, compiled, notes = solution
        has_graph = any(params[each.name].requires_grad for each in arguments.tables[0].batch.free)
        kind = arguments.kind._replace(tensors=arguments.kind.tensors or has_graph)

        def give(values: Tensor) -> Any:
            return kind.give(values.reshape(arguments.shape + values.shape[1:]))

        params, stderr = (folded(values, arguments.tables[0].batch.arrays) for values in (params, stderr))
        params, stderr = ({name: give(values[name]) for name in params} for values in (params, stderr))
        labels = None if arguments.grouping is None else list(arguments.grouping[0].labels)
        fits = cls(params, stderr, give(cost), give(status), give(iterations), jacobian, compiled, labels, notes)
        vars(fits).update(
            _functions=Kept(arguments.functions),
            _data=arguments.data(memory_limit),
            _index=arguments.y.index if is_labelled(arguments.y) and arguments.y.ndim == 2 else None,
        )
        return fits

    def __getstate__(self) -> dict[str, Any]:
        """All the numbers. The model and the data are pickles of their own, which are opened only when needed.

        Data in a memory map stay behind.
        """
        with suppress(ValueError):  # The model has changed or cannot be loaded, or the data are gone.
            for name in ("chi_square", "dof", "covariance", "at_bound"):
                getattr(self, name)
        derived = "_functions", "_data", "_solved", "_statistics", "_labels"
        state = {name: value for name, value in super().__getstate__().items() if name not in derived}
        if (data := vars(self).get("_data")) is None:
            return state
        if not any(isinstance(each, np.memmap) for each in (data["y"], data["x"], data["sigma"], data["weights"])):
            with suppress(pickle.PicklingError, TypeError, RuntimeError):  # x holds a lock or an open file, say.
                state["_pickled"] = cloudpickle.dumps(data, protocol=4)  # NumPy 1 cannot read 2's arrays in 5.
        return state | {"_pickled_functions": vars(self)["_functions"].saved()}

    def __copy__(self) -> "BatchFit":
        vars(twin := BatchFit.__new__(BatchFit)).update(vars(self))
        return twin

    def __deepcopy__(self, memo: dict[int, Any]) -> "BatchFit":
        """The snapshot never changes, so the copy shares it. Parameters that carry gradients keep them."""
        memo |= {id(each): each.clone() for each in self.params.values() if isinstance(each, torch.Tensor)}
        twin = copy.copy(self)
        vars(twin).update(copy.deepcopy({key: each for key, each in vars(self).items() if key[0] != "_"}, memo))
        for name in ("_solved", "_statistics"):
            vars(twin).pop(name, None)
        return twin

    @cached_property
    def _solved(self) -> Solved:
        own = vars(self)
        if "_data" in own:
            given = own["_data"] | own["_functions"].get()
        elif "_pickled" in own:  # Up to format 2 it holds the functions too, by name.
            saved = {"python": None, "by_value": None, "by_name": own["_pickled"], "why": ""}
            given = Kept.loaded(saved, "the model and the data").get()
            given = given | (Kept.loaded(own["_pickled_functions"]).get() if "_pickled_functions" in own else {})
        else:
            raise ValueError(
                "this BatchFit was pickled without its model and data, because they were in a memory map or could not "
                "be pickled; fit again, with p0=fits.params"
            )
        return Solved(Arguments(**given), self._entries(self.params), self._entries(self.stderr), self.cost)

    def _entries(self, values: dict[str, Any]) -> dict[str, Any]:
        """With each entry of an array under a name of its own."""
        return unfolded(values, len(self.status.shape))

    @property
    def _shapes(self) -> dict[str, tuple[int, ...]]:
        return {name: tuple(values.shape[len(self.status.shape) :]) for name, values in self.params.items()}

    def _give(self, values: torch.Tensor) -> Any:
        """From the batch on the first axis."""
        kind = Kind(isinstance(self.cost, torch.Tensor))
        return kind.give(values.reshape((*self.status.shape, *values.shape[1:])))

    @cached_property
    def _statistics(self) -> list[Any]:
        with fitting_mode():
            return [self._give(each) for each in self._solved.statistics()]

    @cached_property
    def chi_square(self) -> Any:
        """The sum of the squared, weighted residuals; for the Poisson likelihood, the deviance."""
        return self._statistics[0]

    @cached_property
    def dof(self) -> Any:
        """Points and priors, less the parameters that they determine."""
        return self._statistics[1]

    @cached_property
    def covariance(self) -> Any:
        """Of shape (…, n, n), in the order of `params`, with each array flattened."""
        return self._statistics[2]

    @cached_property
    def at_bound(self) -> dict[str, Any]:
        """By name: whether the parameter is on one of its bounds."""
        return {name: self._give(each) for name, each in folded(self._solved.at_bound(), self._shapes).items()}

    @property
    def loc(self) -> "_Indexer":
        """`fits.loc[label]`: one member as a whole `Fit`, by the label of its group or of its row in a data frame."""
        return _Indexer(lambda label: self._member(self._position_of(label)))

    @property
    def iloc(self) -> "_Indexer":
        """`fits.iloc[i, j]`: one member as a whole `Fit`, by an integer for each axis of the batch."""
        return _Indexer(self._member)

    def __getitem__(self, index: Any) -> Fit:
        """One member as a whole `Fit`, with its report, bands and plots. It has no history.

        Integers are positions, as in `iloc`, and anything else is a label, as in `loc`. An integer that is the label
        of another fit is refused.
        """
        if self._labels is None or isinstance(index, slice):
            return self.iloc[index]
        if not hasattr(index, "__index__"):
            return self.loc[index]
        if (number := operator.index(index)) in self._labels and self._labels.index(number) != number:
            raise ValueError(
                f"fits[{number}] could mean a label or a position; write fits.loc[{number}] for the fit with that "
                f"label, or fits.iloc[{number}] for the one at that position"
            )
        return self.iloc[number]

    def __iter__(self) -> Iterator[Fit]:
        """The members, in the order of `to_frame`."""
        return map(self._member, np.ndindex(*self.status.shape))

    @cached_property
    def _labels(self) -> list[Any] | None:
        return self.groups if (index := vars(self).get("_index")) is None else index.tolist()

    def _position_of(self, label: Any) -> Any:
        """Without labels, `to_frame` numbers the fits by their positions."""
        if self._labels is None:
            return label
        label = label.item() if isinstance(label, torch.Tensor) else label
        if self.groups is not None:
            return int(Grouping(self.groups).find(label, torch.device("cpu")))
        if not isinstance(position := vars(self)["_index"].get_loc(label), int | np.integer):
            raise ValueError(f"{label!r} does not name one row of y; choose the fit by its position, with fits.iloc")
        return position

    def _member(self, index: Any) -> Fit:
        shape = tuple(self.status.shape)
        index = index if isinstance(index, tuple) else (index,)
        if len(index) != len(shape) or not all(hasattr(each, "__index__") for each in index):
            raise IndexError(f"one fit of a batch of shape {shape} takes {counted(len(shape), 'integer')}, not {index}")
        place = (
            int(np.ravel_multi_index([range(size)[each] for size, each in zip(shape, index, strict=True)], shape))
            if shape
            else 0
        )
        status = Status(int(self.status.reshape(-1)[place]))
        message = _FAILURES.get(status, "converged in a batch")
        if (
            not all(math.isfinite(each.reshape(-1)[place]) for each in self._solved.params.values())
            or status == Status.MASKED
        ):
            raise ValueError(f"fit {index if len(index) > 1 else place} has no parameters: it is {message}")
        with fitting_mode():
            return fit_of_member(self._solved, place, status, message)

    def predict(self, x: Any = None) -> Any:
        """Each fitted curve at x, which is given as to `fit_batch`: shape (…, points).

        By default at the points that were fitted, in the shape of y. A fit that has no parameters gives NaN.
        """
        with fitting_mode():
            values = self._solved.predict(x)
        return Kind(isinstance(self.cost, torch.Tensor)).give(values)

    def derive(self, function: Callable[..., Any]) -> tuple[Any, Any]:
        """(values, standard errors) of a function of named parameters, which returns one number for a fit."""
        params = {name: as_tensor(values, name) for name, values in self._entries(self.params).items()}
        if any(self._shapes.values()):
            function = formula_of_entries(formula_of(function, list(self.params)), self._shapes)
        is_numpy = not isinstance(self.cost, torch.Tensor)
        with fitting_mode():
            value, error = derive_each(function, params, as_tensor(self.covariance, "covariance"), is_numpy)
        return self._give(value.reshape(-1)), self._give(error.reshape(-1))

    def to_frame(self) -> Any:
        """A pandas table with a row for each fit: each parameter and its error, the cost and the status.

        Its index is the labels of the groups, or the index of y if that was a table.
        """
        codes, names = (
            as_numpy(self.status),
            np.array([Status(code).name for code in range(min(Status), max(Status) + 1)]),
        )
        others = {"cost": self.cost, "success": codes > 0, "status": names[codes - min(Status)]}
        return frame_of_batch(
            self._entries(self.params),
            self._entries(self.stderr),
            others,
            vars(self).get("_index") if self.groups is None else self.groups,
        )

    def to_dict(self) -> dict[str, Any]:
        """The result as plain data, which `json.dumps` takes. Arrays become lists, and NaN and inf become None."""
        names = "params", "stderr", "groups", "success", "status", "message", "cost", "iterations"
        return plain({name: getattr(self, name) for name in names})

    @property
    def success(self) -> Any:
        return self.status > 0

    @property
    def message(self) -> str:
        """How many fits converged, and why the others did not."""
        status = torch.as_tensor(self.status, device=getattr(self.status, "device", "cpu"))
        counts = {words: int((status == code).sum()) for code, words in _FAILURES.items()}
        failures = [f"{count:,} {words}" for words, count in counts.items() if count]
        return "; ".join(
            [f"{int((status > 0).sum()):,} of {status.numel() - counts['masked']:,} fits converged", *failures]
        )

    def __repr__(self) -> str:
        how = "central differences" if self.jacobian == "central" else "exact derivatives"
        lines = [f"BatchFit of shape {tuple(self.status.shape)}, by {how}{', compiled' * self.compiled}"]
        lines += [f"  {part}" for part in self.message.split("; ")]
        good = _spaced(self.status) > 0
        if good.any():
            params, stderr = self._entries(self.params), self._entries(self.stderr)
            width = max(map(len, [*params, "parameter"]))
            lines.append(f"  {'parameter':<{width}}{'5%':>13}{'median':>13}{'95%':>13}{'median stderr':>15}")
            for name, values in params.items():
                spread = _spaced(values)[good].quantile(torch.tensor([0.05, 0.5, 0.95], device="cpu").double())
                columns = "".join(f"{value:>13.5g}" for value in spread.tolist())
                lines.append(f"  {name:<{width}}{columns}{_spaced(stderr[name])[good].median().item():>15.3g}")
        return "\n".join([*lines, *(f"  Note: {note}." for note in self.notes)])


def _spaced(values: Any) -> torch.Tensor:
    flat = values.reshape(-1)
    return torch.as_tensor(flat[:: len(flat) // _SHOWN + 1], device="cpu").detach().double()
