"""Every tolerance that follows from the precision ε, with its reason. No other file takes a power of ε."""


def is_double(eps: float) -> bool:
    return eps < 1e-10


def rounding(eps: float) -> float:
    """What a long chain of operations may lose: a quarter of the digits. Results that agree to this are equal."""
    return eps**0.75


def residual_rounding(eps: float) -> float:
    """The error of a residual, as a share of the numbers behind it. A thousand ε would be most of float32's digits."""
    return min(1e3 * eps, rounding(eps))


def half_digits(eps: float) -> float:
    """What survives squaring or cancellation: a minimum located by costs alone, or a forward difference."""
    return eps**0.5


def near_zero(eps: float) -> float:
    """The share of all the parameters' effect below which one has no size of its own to be judged against."""
    return eps**0.25


def least_reduction(eps: float) -> float:
    """The default `ftol`. It can be below ε because the last reductions are measured on the gradient."""
    return eps**1.1


def vanishing(eps: float) -> float:
    """A share that cannot show in a sum of squares, whose terms are themselves known to ε."""
    return eps**2


def least_square(tiny: float, eps: float) -> float:
    """Below this a sum of squares is so near underflow that the last steps to a minimum cannot be measured."""
    return tiny / eps**3


def singular_pivot(eps: float) -> float:
    """A squared Cholesky pivot this small beside its diagonal entry is rounding alone."""
    return 100 * eps


def weak_pivot(eps: float) -> float:
    """A squared pivot below this leaves a step fewer than three digits."""
    return 1e3 * eps


def central_increment(eps: float) -> float:
    """The relative increment that balances rounding and truncation in a central difference."""
    return eps ** (1 / 3)


def central_error(eps: float) -> float:
    """The error of a central difference at that increment. No step finer than this can be trusted on every route."""
    return eps ** (2 / 3)


def column_tolerance(eps: float) -> float:
    """The error allowed to a column of differences: well above `central_error`, yet below `half_digits`."""
    return eps**0.55


def exact_column_error(eps: float) -> float:
    """The error of a column from autograd, which must stay below that of differences in float32 too."""
    return min(1e3 * eps, column_tolerance(eps) / 10)
