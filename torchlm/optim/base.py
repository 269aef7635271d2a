"""What the four optimizers share."""

import copy
import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torchlm.basics.checks import check_count
from torchlm.basics.memory import default_limit
from torchlm.basics.stored import FORMAT, current_layout
from torchlm.fitting.result import Result
from torchlm.jacobians.choice import CLOSURE, choose_routes
from torchlm.linear.ranks import Alone, Ranks
from torchlm.optim import state_dict as checkpoint
from torchlm.optim.groups import Groups, check_group, check_parameters, whole_vector
from torchlm.optim.state_dict import Memory
from torchlm.optim.step import RouteCache, Step
from torchlm.reporting import tensorboard
from torchlm.reporting.progress import watching
from torchlm.solver.options import Options
from torchlm.solver.records import Iteration, Status
from torchlm.solver.single import Stop, run
from torchlm.solver.state import State

Closures = Callable[[], Any] | Sequence[Callable[[], Any]]
_GLOBAL_OPTIONS = (*(field.name for field in dataclasses.fields(Options)), "writer", "process_group")


class LeastSquaresOptimizer(torch.optim.Optimizer):
    _method: ClassVar[str]

    def __init__(self, params: ParamsT, defaults: dict[str, Any], options: Options, writer: Any, group: Any) -> None:
        if group is not None and not isinstance(group, torch.distributed.ProcessGroup):
            raise TypeError(f"process_group must be a group such as torch.distributed.group.WORLD, not {group!r}")
        self._options, self._memory = options, Memory(State(), [], None)
        self._writer, self._process_group = tensorboard.check_writer(writer), group
        self._forget()
        super().__init__(params, defaults)

    def _forget(self) -> None:
        """Drop what is only a cache."""
        self._cache, self._audited = RouteCache(choose_routes(self._options.jacobian, CLOSURE)), False
        self._limits: dict[torch.device, int] = {}
        self._residuals: Tensor | None = None

    @property
    def last(self) -> Iteration | None:
        """The record of the last step, or None before the first."""
        return self._memory.last

    @property
    def converged(self) -> bool:
        """Whether the last step met a convergence test. A later step, on other data perhaps, is never blocked."""
        return self.last is not None and self.last.status > 0

    def step(self, closure: Closures | None = None) -> Tensor:  # type: ignore[override]
        """Linearize once, then try steps until one is accepted or `max_trials` are spent.

        Args:
            closure: Takes no arguments, calls the model, and returns the residuals: a real or complex tensor of any
                shape, or a tuple, list or dict of them. It is called several times and must not call `backward()`.
                A list of closures stands for all their residuals together; they are evaluated one at a time.

        Returns:
            The cost before the step, as a 0-d tensor.

        Raises:
            TypeError, ValueError: The closure returned something unusable, or the cost at the start is not finite.
            MemoryError: A `solver` or `jacobian` that was asked for by name cannot fit in `memory_limit`.

        After any exception, Ctrl-C included, the parameters and the optimizer are as they were.
        """
        groups, (state, moving, _) = Groups(self.param_groups), self._memory
        if moving != groups.indices:
            state = dataclasses.replace(state, scale=None, cost=None)
            self._audited = False
        like = groups.parameters[0].detach()
        if state.scale is not None:  # The model may have changed device or dtype since the last step.
            state = dataclasses.replace(state, scale=state.scale.to(like))
        ranks = Alone() if self._process_group is None else Ranks(self._process_group, like.device)
        limit = self._memory_limit(like.device, ranks)
        step = Step(type(self).__name__, self._method, self._options, groups, closure, self._cache, limit, ranks)
        with step.guarded():
            if not self._audited:
                step.check_start()
            advance = step.take(state)
            if self._audited and advance.record.status == Status.STALLED:
                step.audit()
            if self._writer is not None:
                tensorboard.log_iteration(self._writer, advance.record)
            step.commit(advance.x)
            self._audited, self._residuals = True, advance.residuals
            self._memory = Memory(advance.state, groups.indices, advance.record)
        return advance.cost_before

    def _memory_limit(self, device: torch.device, ranks: Alone) -> int:
        if device not in self._limits:
            limit = self._options.memory_limit or default_limit(device)
            self._limits[device] = ranks.least(limit) if isinstance(ranks, Ranks) else limit
        return self._limits[device]

    def minimize(
        self,
        closure: Closures,
        max_iter: int = 1000,
        progress: bool | None = None,
        callback: Callable[[Iteration], object] | None = None,
    ) -> Result:
        """Step until a stopping test holds, or `max_iter` times.

        Args:
            closure: As for `step`.
            max_iter: The most iterations. A run that spends them does not report success.
            progress: Whether to show a bar. By default it appears in a terminal or notebook after two seconds.
            callback: Called with each `Iteration`. It stops the run by returning True or raising StopIteration.

        Returns:
            A `Result` whose `x` is a flat copy of all the parameters; they themselves are updated in place. It has no
            `jac`, `grad` or `optimality`, which would cost another linearization.
        """
        history, max_iter = list[Iteration](), check_count("max_iter", max_iter)

        def step() -> Iteration:
            self.step(closure)
            assert self.last is not None
            history.append(self.last)
            return self.last

        spent = Stop.spent(f"{max_iter} iterations", "max_iter")
        with watching(progress, callback) as watch:
            status, message = run(step, watch, lambda: spent if len(history) == max_iter else None)
        tensorboard.flush(self._writer)
        x, active = whole_vector(self.param_groups)
        counts = {"nfev": sum(1 + record.trials for record in history), "njev": len(history)}
        return Result(x, history[-1].cost, status, message, history, self._residuals, active_mask=active, **counts)

    def _parameters(self) -> list[Tensor]:
        return [parameter for group in self.param_groups for parameter in group["params"]]

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add parameters, with their own `lr`, `weight_decay` and `bounds` if wanted."""
        super().add_param_group(param_group)
        try:
            check_parameters([parameter for parameter in self._parameters() if parameter.requires_grad])
            check_group(self.param_groups[-1], _GLOBAL_OPTIONS)
        except Exception:
            self.param_groups.pop()
            raise

    def state_dict(self) -> dict[str, Any]:
        """The options and all that is needed to resume bit for bit. It loads with `weights_only=True`."""

        def complete(_: torch.optim.Optimizer, saved: dict[str, Any]) -> None:
            saved[checkpoint.KEY] = checkpoint.save(self._method, self._options, self._memory)
            for group in saved["param_groups"]:  # Schedulers may have left NumPy scalars.
                group.update({key: float(value) for key, value in group.items() if isinstance(value, float)})

        with self.register_state_dict_post_hook(complete, prepend=True):  # So the user's hooks see all of it.
            return super().state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Resume from `state_dict()`. A foreign, newer or damaged one raises ValueError and changes nothing."""
        loaded: list[Any] = []

        def read(_: torch.optim.Optimizer, saved: dict[str, Any]) -> None:
            loaded.extend(checkpoint.load(saved, self._method, self._options, self._parameters()))
            if not {"state", "param_groups"} <= saved.keys():
                raise ValueError("this state dict is damaged: it lacks its state or param_groups")

        def adopt(_: torch.optim.Optimizer) -> None:
            self._options, self._memory = loaded
            self._forget()

        with self.register_load_state_dict_pre_hook(read), self.register_load_state_dict_post_hook(adopt, prepend=True):
            super().load_state_dict(state_dict)

    def __getstate__(self) -> dict[str, Any]:
        """For `pickle`, which can carry neither a writer nor a process group."""
        return super().__getstate__() | {
            "format": FORMAT,
            checkpoint.KEY: checkpoint.describe(self._options, self._memory),
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_cache" in vars(self):  # `load_state_dict` comes here too, with an optimizer that is whole.
            return super().__setstate__(state)
        state = current_layout("optimizer", state)
        entry = state.pop(checkpoint.KEY)
        super().__setstate__(state)
        self._options, self._memory = Options(**entry["options"]), checkpoint.read_memory(entry, self._parameters())
        self._writer = self._process_group = None
        return self._forget()

    def __deepcopy__(self, memo: dict[int, Any]) -> "LeastSquaresOptimizer":
        """The copy shares the writer and the process group."""
        twin = memo[id(self)] = type(self).__new__(type(self))
        twin.__setstate__(copy.deepcopy(self.__getstate__(), memo))
        twin._writer, twin._process_group = self._writer, self._process_group
        return twin
