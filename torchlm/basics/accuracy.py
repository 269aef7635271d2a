"""What an integrator inside the user's function tells the fit that calls it: how accurate it is, and why it failed."""

from contextvars import ContextVar

_listeners: ContextVar[tuple["Listener", ...]] = ContextVar("listeners", default=())


class Listener:
    """Hears what is declared inside `with`."""

    noise = 0.0
    """The largest relative error."""
    failure = ""
    """The first."""

    def __enter__(self) -> "Listener":
        self._token = _listeners.set((*_listeners.get(), self))
        return self

    def __exit__(self, *_: object) -> None:
        _listeners.reset(self._token)


def declare(noise: float = 0.0, failure: str = "") -> None:
    for listener in _listeners.get():
        listener.noise, listener.failure = max(listener.noise, noise), listener.failure or failure
