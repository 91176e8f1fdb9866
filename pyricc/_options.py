"""The keyword options of care and dare."""

import math
import numbers
from typing import Any, NamedTuple

import numpy as np

from ._errors import InputError, UnsuitableMethodError
from ._request import METHODS, Fields
from ._selection import Predicate

_SUBSPACE_METHODS = ("schur", "eispack", "qz")
_METHODS_WITH_X0 = ("auto", "doubling", "doubling_exp", "davison_maki", "newton", "line_search")


class Options(NamedTuple):
    method: str = "auto"
    refine: bool = True
    balance: bool = True
    anti: bool = False
    marginal: bool = False
    select: Predicate | None = None
    tol: float | None = None
    max_iter: int | None = None
    errors: str = "raise"


def checked(options: Options, has_x0: bool = False) -> Options:
    method, tol, max_iter = options.method, options.tol, options.max_iter
    if not isinstance(method, str) or method not in METHODS[:-1]:
        raise InputError(f"method must be one of {', '.join(METHODS[:-1])}, not {method!r}")
    if not isinstance(options.errors, str) or options.errors not in ("raise", "mask"):
        raise InputError(f'errors must be "raise" or "mask", not {options.errors!r}')
    flags = {name: getattr(options, name) for name in ("refine", "balance", "anti", "marginal")}
    for name, flag in flags.items():
        if not isinstance(flag, numbers.Integral | np.bool_):
            raise InputError(f"{name} must be True or False, not {flag!r}")
    if tol is not None and not (isinstance(tol, numbers.Real) and 0 <= tol < math.inf):
        raise InputError(f"tol must be a finite number that is not negative, not {tol!r}")
    if max_iter is not None and not (isinstance(max_iter, numbers.Integral) and max_iter > 0):
        raise InputError(f"max_iter must be a positive integer, not {max_iter!r}")
    if options.select is not None:
        if options.anti:
            raise InputError("select and anti both choose the solution; give only one of them")
        if method not in ("auto", *_SUBSPACE_METHODS):
            raise UnsuitableMethodError(
                f'method="{method}" cannot select eigenvalues. Use method="schur" or "qz"'
            )
    if has_x0 and method not in _METHODS_WITH_X0:
        raise UnsuitableMethodError(f'method="{method}" takes no x0. Use method="newton" or "auto"')
    plain: dict[str, Any] = {name: bool(flag) for name, flag in flags.items()}
    return options._replace(
        tol=tol and float(tol), max_iter=max_iter and min(int(max_iter), 10**6), **plain
    )


def with_options(fields: Fields, options: Options) -> Fields:
    return fields._replace(
        method=METHODS.index(options.method),
        refine=options.refine,
        balance=options.balance,
        anti=options.anti,
        marginal=options.marginal,
        max_iter=options.max_iter or 0,
    )
