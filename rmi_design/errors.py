"""The exceptions and the warning that users see."""

import warnings
from collections.abc import Callable, Iterable, Sequence
from difflib import get_close_matches
from functools import cached_property
from typing import Any


class ProblemError(ValueError):
    """The input is wrong, or asks for something that the chosen method cannot bound.

    The message names the node, the field and the step.

    Examples
    --------
    >>> rmi.Problem(rmi.Node(A=0.9, Q=-1), 10)
    Traceback (most recent call last):
    rmi_design.errors.ProblemError: node 0, Q: expected a positive semidefinite matrix, found the diagonal entry -1
    """


class DesignError(RuntimeError):
    """No design met the requirements.

    Parameters
    ----------
    message : str
    verdict : Verdict, optional
        Why, and whether that is proved.
    gains, bounds : ndarray, optional
        The steps that were solved before the failure.

    Examples
    --------
    >>> problem = rmi.Problem(rmi.Node(A=0.9, C=1, Q=0.1, R=0.5), 10, limit=rmi.VarianceLimit(variances=0.1))
    >>> try:
    ...     rmi.synthesize(problem)
    ... except rmi.DesignError as error:
    ...     print(error.verdict.status, error.step)
    infeasible 2
    """

    def __init__(self, message: str, verdict: Any = None, gains: Any = (), bounds: Any = ()) -> None:
        super().__init__(message)
        self.verdict = verdict
        self.gains = gains
        self.bounds = bounds
        self._state_step: Callable[[int], Any] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        # What states the failed step may hold the user's functions, which cannot leave this process.
        return type(self), (str(self), self.verdict, self.gains, self.bounds)

    @cached_property
    def inequality(self) -> Any:
        """The `Inequality` of the step that failed, which is ``len(gains)``; None if no one step is to blame."""
        return None if self._state_step is None else self._state_step(len(self.gains))

    @property
    def step(self) -> int | None:
        """The k of the first bound that failed, where one step is to blame."""
        return None if self.verdict is None else self.verdict.step


class DesignWarning(UserWarning):
    """A result was produced, but promises less than its problem asks for, or rests on input that may mislead.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings(record=True) as caught:
    ...     warnings.simplefilter("always")
    ...     design = rmi.synthesize(rmi.Problem(rmi.Node(A=0.9, C=1, D=0, Q=1, R=1), 5))
    >>> caught[0].category is rmi.DesignWarning
    True
    """


def quoted(value: object) -> str:
    """A user's value for a message, cut to about one line."""
    text = repr(value)
    return text if len(text) <= 120 else f"{text[:100]}... ({len(text):,} characters)"


def unknown(what: str, name: object, known: Iterable[str], where: str = "") -> ProblemError:
    """The error for a misspelt name, with the nearest known one."""
    names = {option.lower(): option for option in known}
    close = get_close_matches(str(name).lower(), names, n=1)
    hint = f"did you mean {names[close[0]]!r}?" if close else f"expected one of {', '.join(names.values())}"
    return ProblemError(f"{where + ': ' if where else ''}unknown {what} {quoted(name)}; {hint}")


def require_choice(what: str, value: object, known: Sequence[str]) -> None:
    if not isinstance(value, str) or value not in known:
        raise unknown(what, value, known)


def warn_of(cautions: Iterable[str]) -> None:
    """Warn from the line that called the public function which calls this."""
    for text in cautions:
        warnings.warn(text, DesignWarning, stacklevel=3)
