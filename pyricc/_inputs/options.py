"""The keyword options of care and dare."""

import dataclasses
import functools
import math
import numbers
from collections.abc import Callable
from typing import Any

import numpy as np

from .._errors import InputError, UnsuitableMethodError
from .._vocabulary import Method

METHODS = tuple(method.name.lower() for method in Method)
# The recursive method is reached only through hinf_care.
NAMED_METHODS = tuple(name for name in METHODS if name != "recursive")
METHODS_WITH_X0 = ("auto", "doubling", "doubling_exp", "davison_maki", "newton", "line_search")
_METHODS_WITH_SELECT = ("auto", "schur", "eispack", "qz")
_MOST_ITERATIONS = 10**6
_AUTO, _RAISE = "auto", "raise"
_REAL = int, float, numbers.Real

Predicate = Callable[[Any], Any]


@dataclasses.dataclass(frozen=True, eq=False)
class Options:
    method: str = "auto"
    refine: bool = True
    balance: bool = True
    anti: bool = False
    marginal: bool = False
    select: Predicate | None = None
    tol: float | None = None
    max_iter: int | None = None
    errors: str = "raise"


DEFAULTS = Options()


def checked_options(
    method: Any = "auto",
    refine: Any = True,
    balance: Any = True,
    anti: Any = False,
    marginal: Any = False,
    select: Any = None,
    tol: Any = None,
    max_iter: Any = None,
    errors: Any = "raise",
) -> Options:
    # Even to look the values up would show in a small solve.
    if (
        method is _AUTO
        and errors is _RAISE
        and refine is balance is True
        and anti is marginal is False
        and select is tol is max_iter is None
    ):
        return DEFAULTS
    values = method, refine, balance, anti, marginal, select, tol, max_iter, errors
    try:
        return _remembered(*values)
    except TypeError:  # A value that cannot be hashed.
        return _checked(*values)


def is_masking(errors: Any) -> bool:
    if not isinstance(errors, str) or errors not in ("raise", "mask"):
        raise InputError(f'errors must be "raise" or "mask", not {errors!r}')
    return errors == "mask"


def _checked(*values: Any) -> Options:
    given = Options(*values)
    method, tol, max_iter = given.method, given.tol, given.max_iter
    if not isinstance(method, str) or method not in NAMED_METHODS:
        raise InputError(f"method must be one of {', '.join(NAMED_METHODS)}, not {method!r}")
    is_masking(given.errors)
    flags = {name: getattr(given, name) for name in ("refine", "balance", "anti", "marginal")}
    for name, flag in flags.items():
        if not (isinstance(flag, np.bool_) or _is_whole(flag)):
            raise InputError(f"{name} must be True or False, not {flag!r}")
        flags[name] = bool(flag)
    if tol is not None and not (is_real(tol) and 0 <= float(tol) < math.inf):
        raise InputError(f"tol must be a finite number that is not negative, not {tol!r}")
    if max_iter is not None and not (_is_whole(max_iter) and max_iter > 0):
        raise InputError(f"max_iter must be a positive integer, not {max_iter!r}")
    if given.select is not None:
        if given.anti:
            raise InputError("select and anti both choose the solution; give only one of them")
        if method not in _METHODS_WITH_SELECT:
            raise UnsuitableMethodError(
                f'method="{method}" cannot select eigenvalues. Use method="schur" or "qz"'
            )
    max_iter = max_iter and min(int(max_iter), _MOST_ITERATIONS)
    return dataclasses.replace(given, tol=tol and float(tol), max_iter=max_iter, **flags)


# By type too, so that what is refused does not depend on what came before.
_remembered = functools.lru_cache(maxsize=64, typed=True)(_checked)


def _is_whole(value: Any) -> bool:
    return isinstance(value, numbers.Integral) or (is_real(value) and float(value).is_integer())


def is_real(value: Any) -> bool:
    """Whether it is a number that can be compared. The built-in types are the quickest to tell."""
    return isinstance(value, _REAL)


def positive_tol(tol: Any) -> float:
    if not (is_real(tol) and 0 < tol < 1e308):
        raise InputError(f"tol must be a positive number, not {tol!r}")
    return float(tol)
