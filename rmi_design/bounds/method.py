"""What every method is: a recursion from one bound to a gain and the next bound."""

from abc import ABC, abstractmethod
from typing import ClassVar

from numpy.typing import ArrayLike

from ..numerics.clock import FormName
from ..numerics.linalg import Array
from ..system.problem import Problem


class Method(ABC):
    """A recursion that gives gains. Subclass it to add your own, and pass the class wherever ``method=`` is taken.

    Give `step`, and `start` unless you begin from the problem's own starting bound. Your bound is never trusted:
    the toolbox certifies your gains by itself, and shows your bound beside that one as ``claimed_bounds``. To
    set parameters of your own, pass ``functools.partial(Mine, alpha=0.3)`` or any other callable of the problem.

    Parameters
    ----------
    problem : Problem
        Kept as ``self.problem``. Its `matrices` gives the network at each step.

    Attributes
    ----------
    name : str, default the name of the class
        What designs and tables call it.
    forms : tuple of {"filter", "predictor"}, default both
        The estimator forms that it is written for. Any other problem is refused.
    steady : bool, default True
        Whether it may be run until its gains repeat, for an infinite horizon.

    Examples
    --------
    >>> class Kalman(rmi.Method):
    ...     forms = ("predictor",)
    ...
    ...     def step(self, k, P):
    ...         A, _, C, Q, R, _ = self.problem.matrices(k)
    ...         K = A @ P @ C.T @ np.linalg.inv(C @ P @ C.T + R)
    ...         return K, (A - K @ C) @ P @ A.T + Q
    >>> node = rmi.Node(A=0.9, C=1, Q=0.1, R=0.5, channel=[rmi.PacketLoss(0.5)])
    >>> design = rmi.synthesize(rmi.Problem(node, 30, form="predictor"), Kalman)
    >>> round(design.claimed_trace, 2), round(design.mean_trace, 2)
    (0.22, 0.28)
    """

    name: str = ""
    forms: ClassVar[tuple[FormName, ...]] = ("filter", "predictor")
    steady: ClassVar[bool] = True

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    def start(self) -> Array:
        """The bound at k = 0.

        Returns
        -------
        ndarray, shape (states, states)
            By default the initial error's second moment, or `bound0` where that is given.
        """
        return self.problem.system.starting_bound()

    @abstractmethod
    def step(self, k: int, bound: Array) -> tuple[ArrayLike, ArrayLike]:
        """One step of the recursion.

        Parameters
        ----------
        k : int
            The step. The gain multiplies y(k+1) in the filter form, and y(k) in the predictor form.
        bound : ndarray, shape (states, states)
            Your bound at k.

        Returns
        -------
        gain : array_like, shape (states, outputs)
        bound : array_like, shape (states, states)
            Your bound at k + 1.
        """
