"""What a design must achieve."""

from dataclasses import KW_ONLY, dataclass

from ..errors import ProblemError, require_choice
from ..values import series
from ..values.series import Matrix


@dataclass(frozen=True, eq=False, kw_only=True)
class VarianceLimit:
    """Limits on M P(k) M' for k = 1..T, where M is `on` (default: the plant states, without the bias).

    `matrix` limits it in the semidefinite order, `variances` its diagonal (infinity leaves an entry
    free), and `trace` its trace. With `per_node`, the limit holds for each node's own block of P.
    `scale` multiplies all three.
    """

    matrix: Matrix = None
    variances: Matrix = None
    trace: Matrix = None
    on: Matrix = None
    per_node: bool = False
    scale: float = 1.0

    def __post_init__(self) -> None:
        if self.matrix is None and self.variances is None and self.trace is None:
            raise ProblemError("limit: expected at least one of matrix, variances and trace, found none")
        series.flag(self.per_node, "limit, per_node")
        vars(self)["scale"] = series.positive(self.scale, "limit, scale")


@dataclass(frozen=True, eq=False)
class HInfinity:
    """sum_{k=0..T} E|L e(k)|^2 <= gamma^2 (weighted energy of the disturbances and of the initial error).

    "worst-case" covers every disturbance sequence; "white" only mutually uncorrelated white ones. Each
    weight is a scalar, one node's matrix, or the whole network's; `link_weight` is on quantization, hold
    and bit errors, and `state_weight` on x(0) where the state drives the error.
    """

    gamma: float
    disturbance: str = "worst-case"
    _: KW_ONLY
    process_weight: Matrix = 1.0
    sensor_weight: Matrix = 1.0
    bias_weight: Matrix = 1.0
    link_weight: Matrix = 1.0
    initial_weight: Matrix = 1.0
    state_weight: Matrix = 1.0

    def __post_init__(self) -> None:
        expected = "a positive number (from 1e-100 to 1e100)"
        vars(self)["gamma"] = series.number(self.gamma, "hinf, gamma", expected, lambda g: 1e-100 <= g <= 1e100)
        require_choice("hinf disturbance", self.disturbance, ("worst-case", "white"))
