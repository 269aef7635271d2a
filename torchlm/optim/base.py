"""What the four optimizers share: the methods of `torch.optim.Optimizer`, and ours. `step.py` does the work."""

import copy
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, ClassVar

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torchlm.basics.checks import check_choice, check_count
from torchlm.basics.records import Iteration
from torchlm.basics.stored import FORMAT, current_layout
from torchlm.logs import tensorboard
from torchlm.optim import frameworks
from torchlm.optim import state_dict as checkpoint
from torchlm.optim.configure import configure
from torchlm.optim.derivatives import jacobian_matrix
from torchlm.optim.explanation import explanation
from torchlm.optim.groups import Groups, check_group, check_parameters, parameters_in
from torchlm.optim.loss.reader import LossForm
from torchlm.optim.minimize import minimize
from torchlm.optim.state import OptimizerState
from torchlm.optim.step import Stepper
from torchlm.optim.uncertainty import Uncertainty
from torchlm.solver.options import SCALINGS, Options
from torchlm.solver.state import State

if TYPE_CHECKING:
    from torchlm.results.result import Result

Closures = Callable[[], Any] | Sequence[Callable[[], Any]]


class LeastSquaresOptimizer(torch.optim.Optimizer):
    _method: ClassVar[str]

    def __init__(self, params: ParamsT, defaults: dict[str, Any], options: Options, writer: Any, group: Any) -> None:
        self._check_options(options)
        self._stepper = Stepper(type(self).__name__, self._method, options, OptimizerState(State(), [], None))
        self._stepper.writer = tensorboard.check_writer(writer)
        self._stepper.process_group = frameworks.check_process_group(group)
        super().__init__(params, defaults)

    @property
    def last(self) -> Iteration | None:
        """The record of the last step, or None before the first."""
        return self._stepper.state.last

    @property
    def converged(self) -> bool:
        """Whether the last step met a convergence test. A later step, on other data perhaps, is never blocked."""
        return self.last is not None and self.last.status > 0

    def step(self, closure: Closures | None = None) -> Tensor:  # type: ignore[override]
        """Linearize once, then try steps until one is accepted or `max_trials` are spent.

        Args:
            closure: Takes no arguments, calls the model, and returns the residuals: a real or complex tensor of any
                shape, or a tuple, list or dict of them. Or it returns a loss, or a tuple or dict of losses, and may
                call `zero_grad()` and `backward()`. A loss is a sum, with positive weights, of squares, `mse_loss`,
                `huber_loss`, `smooth_l1_loss` and cross entropies. The closure is called several times.
                A list of closures stands for all of them together; they are evaluated one at a time.

        Returns:
            The cost before the step, as a 0-d tensor; for a closure that returns a loss, that loss.

        Raises:
            TypeError, ValueError: The closure returned something unusable, or the cost at the start is not finite.
            MemoryError: A `solver` or `jacobian` that was asked for by name cannot fit in `memory_limit`.

        After any exception, Ctrl-C included, the parameters and the optimizer are as they were.
        """
        if closure is None and all(group["lr"] == 0 for group in self.param_groups):
            # This is how torch.distributed.checkpoint has an optimizer make its state, which it wants for each tensor.
            self.state.update(
                {each: {"step": torch.zeros((), device="cpu")} for each in parameters_in(self.param_groups)}
            )
            return torch.zeros((), device="cpu")
        frameworks.check_accumulation(self)
        return self._stepper.step(self.param_groups, closure)

    def zero_grad(self, set_to_none: bool = True) -> None:
        """As in `torch.optim`. A step leaves no gradients, so inside its closure there is usually nothing to do."""
        if any(each.grad is not None for each in parameters_in(self.param_groups)):
            super().zero_grad(set_to_none)

    @property
    def _step_supports_amp_scaling(self) -> bool:
        """A `GradScaler` and Lightning ask this before they unscale gradients."""
        frameworks.check_scaler()
        return False

    def minimize(
        self,
        closure: Closures,
        max_iter: int = 1000,
        progress: bool | None = None,
        callback: Callable[[Iteration], object] | None = None,
        *,
        validation: Closures | None = None,
        patience: int = 6,
    ) -> "Result":
        """Step until a stopping test holds, or `max_iter` times.

        Args:
            closure: As for `step`.
            max_iter: The most iterations. A run that spends them does not report success.
            progress: Whether to show a bar. By default it appears in a terminal or notebook after two seconds.
            callback: Called with each `Iteration`. It stops the run by returning True or raising StopIteration.
            validation: A closure like the first, on held-out data; it may also return any scalar as its cost. The run
                ends with `Status.VALIDATION` once that cost stops falling. However the run ends, the parameters and
                buffers go back to where it was least.
            patience: How many steps in a row may fail to lower the validation cost.

        Returns:
            A `Result` whose `x` is a flat copy of all the parameters; they themselves are updated in place. It has no
            `jac`, `grad` or `optimality`, which would cost another linearization.
        """
        max_iter, patience = check_count("max_iter", max_iter), check_count("patience", patience)
        return minimize(self, self._stepper, closure, max_iter, progress, callback, validation, patience)

    def jacobian(self, closure: Closures) -> Tensor:
        """The m × n Jacobian of the residuals at the present parameters, as a sparse COO tensor if it is sparse.

        Rows are in the order of the flattened residuals, and are this rank's own. Columns are in the order of the
        parameters that require gradients. No robust loss or weight decay enters it. For a closure that returns a loss,
        the residuals are those whose half sum of squares is that loss, without its L2 penalty.

        Raises:
            MemoryError: A dense Jacobian does not fit in `memory_limit`.
        """
        objective = self._stepper.objective([group | {"lr": 1.0} for group in self.param_groups], closure)
        return objective.observe(lambda: jacobian_matrix(objective))

    def uncertainty(self, closure: Closures, absolute_sigma: bool = False) -> Uncertainty:
        """Error bars by the Laplace approximation at the present parameters, which should be a minimum.

        Args:
            closure: As for `step`, on all the data. Put the model in eval mode first.
            absolute_sigma: Whether the residuals are already divided by their standard deviations. Otherwise their
                common scale is estimated from their sum of squares.

        The errors respect the constraints that are active.
        """
        if absolute_sigma not in (True, False):
            raise ValueError(f"absolute_sigma must be True or False, not {absolute_sigma!r}; divide the residuals by σ")
        stepper = self._stepper
        objective = stepper.objective(self.param_groups, closure, form=LossForm.INFORMATION)
        if not stepper.state.decay.values.keys() >= set(objective.groups.by_evidence):
            raise ValueError('weight_decay="evidence" has no value before the first step; minimize, or load a state')
        frameworks.check_ranks(stepper.process_group if self.last is None else False)
        return objective.observe(lambda: Uncertainty._of(objective, self.param_groups, bool(absolute_sigma)))

    def explain(self) -> str:
        """In words: the route that each parameter's columns took in the last step, the solver, why, and any cure."""
        if self._stepper.summary is None or self.last is None:
            return "No step has been taken since this optimizer was made or loaded; call step first."
        return explanation(
            self._stepper.summary, self.last, Groups(self.param_groups).labels(self._stepper.cache.names)
        )

    def configure(self, **options: Any) -> None:
        """Change any arguments of the constructor between steps. `lr`, `weight_decay` and `bounds` go to every group.

        The state is kept, but for μ under another `scaling`, whose units it has. An error changes nothing.
        """
        configure(self, self._stepper, options, self._check_options)

    def _check_options(self, options: Options) -> None:
        """Refuse what `Options` allows but this method does not."""
        check_choice("scaling", options.scaling, SCALINGS)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add parameters, with their own `lr`, `weight_decay` and `bounds` if wanted."""
        super().add_param_group(param_group)
        try:
            check_parameters([parameter for parameter in parameters_in(self.param_groups) if parameter.requires_grad])
            check_group(self.param_groups[-1])
        except Exception:
            self.param_groups.pop()
            raise

    def state_dict(self) -> dict[str, Any]:
        """The options and the state, to resume from (on the CPU, bit for bit). It loads with `weights_only=True`."""

        frameworks.check_scaler()  # Accelerate's `prepare` comes here, and its scaler fails before it reaches `step`.

        def complete(_: torch.optim.Optimizer, saved: dict[str, Any]) -> None:
            saved[checkpoint.KEY] = checkpoint.save(self._method, self._stepper.options, self._stepper.state)
            if self.state:  # torch.distributed.checkpoint keeps nothing but the state and the groups.
                saved["param_groups"][0][checkpoint.KEY] = checkpoint.as_bytes(saved[checkpoint.KEY])
            for group in saved["param_groups"]:  # Schedulers may have left NumPy scalars.
                group.update({key: float(value) for key, value in group.items() if isinstance(value, float)})

        with self.register_state_dict_post_hook(complete, prepend=True):  # So the user's hooks see all of it.
            return super().state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Resume from `state_dict()`. A foreign, newer or damaged one raises ValueError and changes nothing."""
        loaded: list[Any] = []

        def read(_: torch.optim.Optimizer, saved: dict[str, Any]) -> None:
            loaded.extend(checkpoint.load(saved, self._method, self._stepper.options, parameters_in(self.param_groups)))
            self._stepper.check_constraints(loaded[1])

        def adopt(_: torch.optim.Optimizer) -> None:
            self._stepper.resume(*loaded)
            self.param_groups[0].pop(checkpoint.KEY, None)

        with self.register_load_state_dict_pre_hook(read), self.register_load_state_dict_post_hook(adopt, prepend=True):
            super().load_state_dict(state_dict)

    def __getstate__(self) -> dict[str, Any]:
        """For `pickle`, which can carry no writer, process group or constraints."""
        return super().__getstate__() | {
            "format": FORMAT,
            checkpoint.KEY: checkpoint.describe(self._stepper.options, self._stepper.state),
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_stepper" in vars(self):  # `load_state_dict` comes here too, with an optimizer that is whole.
            return super().__setstate__(state)
        state = current_layout("optimizer", state)
        entry = state.pop(checkpoint.KEY)
        super().__setstate__(state)
        saved = Options(**entry["options"]), checkpoint.read_state(entry, parameters_in(self.param_groups))
        self._stepper = Stepper(type(self).__name__, self._method, *saved)
        return None

    def __deepcopy__(self, memo: dict[int, Any]) -> "LeastSquaresOptimizer":
        """The copy shares the writer and the process group."""
        twin = memo[id(self)] = type(self).__new__(type(self))
        twin.__setstate__(copy.deepcopy(self.__getstate__(), memo))
        twin._stepper.writer, twin._stepper.process_group = self._stepper.writer, self._stepper.process_group
        return twin
