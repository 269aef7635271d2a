"""What the four optimizers share."""

import copy
import dataclasses
import inspect
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, ClassVar

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torchlm.basics.checks import check_choice, check_count, suggestion
from torchlm.basics.memory import default_limit, in_words
from torchlm.basics.stored import FORMAT, current_layout
from torchlm.inference.evidence import check_same_data
from torchlm.linear.operator import Jacobian
from torchlm.linear.ranks import Alone, Ranks
from torchlm.optim import frameworks
from torchlm.optim import state_dict as checkpoint
from torchlm.optim.explanation import Account, explanation
from torchlm.optim.groups import GROUP_OPTIONS, Groups, check_group, check_parameters, whole_vector
from torchlm.optim.loss.reader import Wanted
from torchlm.optim.loss.totals import are_losses, check_same_terms, losses_at, restated
from torchlm.optim.state_dict import Memory
from torchlm.optim.step import RouteCache, Step, closures_in
from torchlm.optim.uncertainty import Uncertainty
from torchlm.optim.validation import EarlyStopping
from torchlm.reporting import tensorboard
from torchlm.reporting.progress import watching
from torchlm.solver.options import SCALINGS, Options
from torchlm.solver.records import Iteration, Status
from torchlm.solver.single import Stop, run
from torchlm.solver.state import State

if TYPE_CHECKING:
    from torchlm.fitting.result import Result

Closures = Callable[[], Any] | Sequence[Callable[[], Any]]


class LeastSquaresOptimizer(torch.optim.Optimizer):
    _method: ClassVar[str]

    def __init__(self, params: ParamsT, defaults: dict[str, Any], options: Options, writer: Any, group: Any) -> None:
        self._check_options(options)
        self._options, self._memory = options, Memory(State(), [], None)
        self._writer, self._process_group = tensorboard.check_writer(writer), frameworks.check_process_group(group)
        self._forget()
        super().__init__(params, defaults)

    def _forget(self) -> None:
        """Drop what is only a cache."""
        self._cache, self._audited = RouteCache.of(self._options, self._memory.by_differences), False
        self._limits: dict[torch.device, int] = {}
        self._residuals: Tensor | None = None
        self._account: Account | None = None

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
            self.state.update({each: {"step": torch.zeros((), device="cpu")} for each in self._parameters()})
            return torch.zeros((), device="cpu")
        frameworks.check_accumulation(self)
        before = self._memory, self._audited, self._residuals, self._account
        try:
            step = self._step_of(closure, Groups(self.param_groups), self._cache)
            return step.guarded(lambda: self._advance(step))
        except BaseException:
            self._memory, self._audited, self._residuals, self._account = before
            raise

    @property
    def _step_supports_amp_scaling(self) -> bool:
        """A `GradScaler` and Lightning ask this before they unscale gradients."""
        frameworks.check_scaler()
        return False

    def _ranks(self, device: torch.device) -> Alone:
        return Ranks(self._process_group, device) if self._process_group else Alone()

    def _step_of(
        self,
        closure: Any,
        groups: Groups,
        cache: RouteCache,
        method: str | None = None,
        wanted: Wanted = Wanted.RESIDUALS,
    ) -> Step:
        ranks = self._ranks(device := groups.parameters[0].device)
        limit, name = self._memory_limit(device, ranks), type(self).__name__
        return Step(
            name,
            method or self._method,
            self._options,
            groups,
            closure,
            cache,
            limit,
            ranks,
            self._memory.decay,
            wanted,
        )

    def _advance(self, step: Step) -> Tensor:
        memory, indices = self._memory, step.groups.indices
        if is_new := memory.moving != indices:
            memory = memory._replace(moving=indices, origin=None).with_state(scale=None, cost=None, units=None)
        if memory.state.scale is not None:  # The model may have changed device or dtype since the last step.
            memory = memory.with_state(scale=memory.state.scale.to(step.x))
        if (units := memory.state.units) is not None and (units.dtype, units.device) != (step.x.dtype, step.x.device):
            memory = memory.with_state(damping=None, scale=None, units=None)
        if is_new := is_new or not self._audited:
            frameworks.check_ranks(self._process_group)
            step.check_start()
            check_same_terms(step.closures, step.ranks)
        prior = step.groups.prior(step.decay.values)
        advance = step.take(memory.state)
        if step.groups.by_evidence:
            check_same_data(advance.state)
        comes_to_rest = advance.record.status > 0 and not self.converged
        if not is_new and (advance.record.status == Status.STALLED or comes_to_rest):
            step.audit()
        memory, advance = step.reviewed(memory, advance)
        advance = restated(advance, step.closures, step.x, prior, step.ranks)
        account = step.account(advance)
        # The last moment at which an error or an interrupt on one rank undoes the step on all.
        step.ranks.together(lambda: tensorboard.log_iteration(self._writer, advance.record))
        step.commit(advance.x)
        self._memory = memory._replace(state=advance.state, last=advance.record, decay=step.decay)
        self._audited, self._residuals, self._account = True, advance.residuals, account
        return advance.cost_before

    def _looking_at(
        self,
        closure: Any,
        method: str = "lm",
        groups: Groups | None = None,
        wanted: Wanted = Wanted.RESIDUALS,
        cache: RouteCache | None = None,
    ) -> Step:
        """A step that is not to be taken. It has routes of its own, since its closure may be another."""
        cache = cache or RouteCache.of(self._options, self._memory.by_differences)
        step = self._step_of(closure, groups or Groups(self.param_groups), cache, method, wanted)
        if self.last is None:
            step.join_ranks()
        return step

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
        from torchlm.fitting.result import Result  # It imports SciPy, which `step` has no need of.

        history, max_iter = list[Iteration](), check_count("max_iter", max_iter)
        patience, early = check_count("patience", patience), None
        ranks = self._ranks(Groups(self.param_groups).parameters[0].device)
        if validation is not None:
            closures_in(validation, "validation")
            cache = RouteCache.of(self._options)  # It keeps the checks of a new closure from running at every step.
            early = EarlyStopping(
                lambda: self._looking_at(validation, "steepest_descent", cache=cache), self._parameters(), patience
            )
            self._memory = early.begin(self._looking_at(closure, self._method), self._memory)

        def step() -> Iteration:
            self.step(closure)
            if early is not None:
                self._memory = early.follow(self._memory)
            assert self.last is not None
            history.append(self.last)
            tensorboard.log_validation(self._writer, self.last)
            return self.last

        def limit() -> Stop | None:
            stop = early and early.limit(self._memory)
            return stop or (self._spent(max_iter) if len(history) == max_iter else None)

        with watching(progress, callback) as watch:
            stop = ranks.in_step(lambda: run(step, lambda record: ranks.agree(lambda: watch(record)), limit))
        cost = history[-1].cost
        if early is not None:
            self._memory, stop = early.end(self._memory, stop)
            best = self._looking_at(closure, self._method)
            self._residuals = residuals = best.observe(lambda: best.problem.residuals(best.x))
            if self.last is not history[-1]:
                cost = best.problem.costs(best.x, residuals)[0].item()
                if are_losses(best.closures):
                    prior = best.groups.prior(best.decay.values)
                    loss = best.observe(lambda: losses_at(best.closures, best.x, best.ranks)[0])
                    cost = float(loss if prior is None else loss + prior.cost(best.x))
                self._memory = self._memory.with_record(cost=cost)
        tensorboard.flush(self._writer)
        x, active = whole_vector(self.param_groups)
        nfev = sum(1 + record.trials for record in history)
        return Result(
            x, cost, stop.status, stop.message, history, self._residuals, nfev, len(history), active_mask=active
        )

    def _spent(self, max_iter: int) -> Stop:
        stop, groups = Stop.spent(f"{max_iter} iterations", "max_iter"), Groups(self.param_groups)
        is_short = groups.paused or groups.shortening() < 0.5
        if is_short and (self._method != "steepest_descent" or self._options.line_search):
            return stop._replace(message=f"not converged after {max_iter} iterations: {groups.lr_advice()}")
        return stop

    def jacobian(self, closure: Closures) -> Tensor:
        """The m × n Jacobian of the residuals at the present parameters, as a sparse COO tensor if it is sparse.

        Rows are in the order of the flattened residuals, and are this rank's own. Columns are in the order of the
        parameters that require gradients. No robust loss or weight decay enters it. For a closure that returns a loss,
        the residuals are those whose half sum of squares is that loss, without its L2 penalty.

        Raises:
            MemoryError: A dense Jacobian does not fit in `memory_limit`.
        """
        step = self._looking_at(closure, groups=Groups([group | {"lr": 1.0} for group in self.param_groups]))

        def matrix(jacobian: Jacobian) -> Tensor:
            if (sparse := jacobian.sparse()) is not None:
                return sparse
            (rows, columns), limit, start = jacobian.shape, step.memory_limit, 0
            if (need := 1.25 * rows * columns * step.x.element_size()) > limit:
                raise MemoryError(
                    f"the {rows:,} × {columns:,} Jacobian needs {in_words(need)}, but memory_limit is "
                    f"{in_words(limit)}; raise it, or ask for fewer residuals at a time"
                )
            dense = step.x.new_empty(rows, columns)
            for block in jacobian.row_blocks():
                dense[start : (start := start + len(block))] = block
            return dense

        def work() -> Tensor:
            jacobian = step.linearized()[1]
            return step.ranks.together(lambda: matrix(jacobian))

        return step.observe(work)

    def uncertainty(self, closure: Closures, absolute_sigma: bool = False) -> Uncertainty:
        """Error bars by the Laplace approximation at the present parameters, which should be a minimum.

        Args:
            closure: As for `step`, on all the data. Put the model in eval mode first.
            absolute_sigma: Whether the residuals are already divided by their standard deviations. Otherwise their
                common scale is estimated from their sum of squares.
        """
        if absolute_sigma not in (True, False):
            raise ValueError(f"absolute_sigma must be True or False, not {absolute_sigma!r}; divide the residuals by σ")
        step = self._looking_at(closure, wanted=Wanted.INFORMATION)
        if not self._memory.decay.values.keys() >= set(step.groups.by_evidence):
            raise ValueError('weight_decay="evidence" has no value before the first step; minimize, or load a state')
        frameworks.check_ranks(self._process_group if self.last is None else False)

        def work() -> Uncertainty:
            step.audit()
            return Uncertainty._of(step, self.param_groups, bool(absolute_sigma))

        return step.observe(work)

    def explain(self) -> str:
        """In words: the route that each parameter's columns took in the last step, the solver, why, and any cure."""
        if self._account is None or self.last is None:
            return "No step has been taken since this optimizer was made or loaded; call step first."
        return explanation(self._account, self.last, Groups(self.param_groups).labels(self._cache.names))

    def configure(self, **options: Any) -> None:
        """Change any arguments of the constructor between steps. `lr`, `weight_decay` and `bounds` go to every group.

        The state is kept, but for μ under another `scaling`, whose units it has. An error changes nothing.
        """
        known = {
            name
            for cls in type(self).__mro__
            if cls.__module__ == "torchlm"
            for name in inspect.signature(cls).parameters
        }
        for name in options.keys() - (known := known - {"params"}):
            raise TypeError(f"{type(self).__name__} has no option {name!r}{suggestion(name, known)}")
        common = {name: options.pop(name) for name in GROUP_OPTIONS if name in options}
        writer = tensorboard.check_writer(options.pop("writer", self._writer))
        process_group = frameworks.check_process_group(options.pop("process_group", self._process_group))
        old, new, memory = self._options, dataclasses.replace(self._options, **options), self._memory
        self._check_options(new)
        groups = [group | common for group in self.param_groups]
        for group in groups:
            check_group(group)
        changed = {name for name in options if getattr(new, name) != getattr(old, name)}
        if "scaling" in changed:
            memory = memory.with_state(damping=None, scale=None, stream=None)
        if changed & {"loss", "f_scale", "loss_dim"} or common.keys() & {"weight_decay", "bounds"}:
            memory = memory.with_state(cost=None)  # Another cost is not new data.
        if "jacobian" in options or "solver" in changed:
            memory = memory._replace(by_differences=False)
            self._cache.routes, self._cache.in_doubt, self._audited = RouteCache.of(new).routes, False, False
        if "memory_limit" in changed or process_group is not self._process_group:
            self._limits, self._audited = {}, self._audited and process_group is self._process_group
        for target, group in zip([*self.param_groups, self.defaults], [*groups, groups[0]], strict=True):
            target.update({name: group[name] for name in common})
        self._options, self._memory, self._writer, self._process_group = new, memory, writer, process_group

    def _check_options(self, options: Options) -> None:
        """Refuse what `Options` allows but this method does not."""
        check_choice("scaling", options.scaling, SCALINGS)

    def _parameters(self) -> list[Tensor]:
        return [parameter for group in self.param_groups for parameter in group["params"]]

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add parameters, with their own `lr`, `weight_decay` and `bounds` if wanted."""
        super().add_param_group(param_group)
        try:
            check_parameters([parameter for parameter in self._parameters() if parameter.requires_grad])
            check_group(self.param_groups[-1])
        except Exception:
            self.param_groups.pop()
            raise

    def state_dict(self) -> dict[str, Any]:
        """The options and all that is needed to resume bit for bit. It loads with `weights_only=True`."""

        frameworks.check_scaler()  # Accelerate's `prepare` comes here, and its scaler fails before it reaches `step`.

        def complete(_: torch.optim.Optimizer, saved: dict[str, Any]) -> None:
            saved[checkpoint.KEY] = checkpoint.save(self._method, self._options, self._memory)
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
            loaded.extend(checkpoint.load(saved, self._method, self._options, self._parameters()))

        def adopt(_: torch.optim.Optimizer) -> None:
            self._options, self._memory = loaded
            self.param_groups[0].pop(checkpoint.KEY, None)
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
