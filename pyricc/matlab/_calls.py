"""MATLAB's way of passing arguments and returning results."""

import functools
import inspect
import itertools
import numbers
import re
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import numpy as np

from .._errors import CallError, InputError, listing, warn
from .._inputs.arrays import Matrix, as_array, dense

_Function = TypeVar("_Function", bound=Callable[..., Any])
_TEXT = itertools.repeat(str)


def exported(function: _Function, name: str) -> _Function:
    """The function under its public name. A call that fits none of its forms is told what they
    are. That is looked into only once the call has failed."""

    @functools.wraps(function)
    def call(*args: Any, **named: Any) -> Any:
        try:
            return function(*args, **named) if named else function(*args)
        except (TypeError, InputError) as error:
            # Python refuses a call before the function has a frame.
            if error.__traceback__ and not error.__traceback__.tb_next:
                raise _misused(call, named) from None
            texts = [value for value in args if isinstance(value, str)]
            if texts and not re.search(r"\bstr\b", str(function.__annotations__)):
                raise _misused(call, texts) from None
            raise

    # Those with option strings have sorted their arguments already.
    found: Any = function if hasattr(function, "__wrapped__") else call
    found.__module__, found.__name__, found.__qualname__ = __package__, name, name
    return found


def _misused(function: Callable[..., Any], names: Iterable[str]) -> CallError:
    signature = inspect.signature(function)
    bare = [each.replace(annotation=each.empty) for each in signature.parameters.values()]
    unknown = [name for name in names if name not in signature.parameters]
    fault = f"has no option {unknown[0]!r}" if unknown else "cannot be called with these arguments"
    if unknown and "options" in signature.parameters:
        fault = f"has no keyword {unknown[0]!r}, and an option is given by its name as a string"
    return CallError(f"{function.__name__} {fault}: it takes {inspect.Signature(bare)}")


def completed(text: str, known: Iterable[str]) -> str:
    """The first known word that the text abbreviates, in any case, or else ""."""
    start = text.lower()
    for word in known:
        if start and word.lower().startswith(start):
            return word
    return ""


def with_option_strings(*known: str) -> Callable[[_Function], _Function]:
    """Lets option strings stand anywhere among the matrices, abbreviated and in any case. The
    function gets all its matrices, None if left out, and then the options spelled out."""

    def decorate(function: _Function) -> _Function:
        parameters = inspect.signature(function).parameters.values()
        names = [p.name for p in parameters if p.kind == p.POSITIONAL_OR_KEYWORD]
        required = len(names) - len(function.__defaults__ or ())

        def spelled(text: str) -> str:
            if option := completed(text, known):
                return option
            has = listing([*map(repr, known)], 9)
            raise InputError(f"the option {text!r} is unknown: {function.__name__} has {has}")

        @functools.wraps(function)
        def call(*args: Any, **named: Any) -> Any:
            is_plain = not named and required <= len(args) <= len(names)
            if is_plain and not any(map(isinstance, args, _TEXT)):
                return function(*args)
            matrices = [value for value in args if not isinstance(value, str)]
            options = (
                [spelled(v) for v in args if isinstance(v, str)]
                if len(matrices) < len(args)
                else ()
            )
            is_short = len(matrices) + len(named.keys() & names) < required
            for name in names[len(matrices) :]:
                matrices.append(named.pop(name, None))
            if is_short or len(matrices) > len(names) or len(named) > ("nargout" in named):
                raise _misused(call, named)
            return function(*matrices, *options, **named)

        return call  # type: ignore[return-value]

    return decorate


def scalar(value: Matrix) -> Matrix:
    """MATLAB cannot tell a 1x1 matrix from a scalar."""
    if type(value) is np.ndarray:
        return value.squeeze() if value.shape == (1, 1) else value
    if value is None or type(value) in (float, int) or (type(value) is list and not value):
        return value
    try:
        array = as_array("", value)
    except InputError:  # The solver says so, by the argument's name.
        return value
    return dense(array)[0, 0] if array.shape == (1, 1) else array


def point_out_scalar(name: str, weight: Matrix, order: int) -> None:
    """For a function that does not expand a scalar weight in MATLAB, so that it is a slip."""
    if order < 2 or weight is None or (type(weight) is np.ndarray and weight.size > 1):
        return
    if np.shape(value := scalar(weight)) == () and value != 0:
        warn(
            f"{name} is a scalar, where MATLAB wants a {order}x{order} matrix, and is taken for "
            f"that multiple of I. If that is meant, pass {name} * eye({order}). For a flat c, "
            "c.T @ c is a scalar: write outer(c, c)",
            UserWarning,
        )


def output_count(nargout: int, most: int) -> int:
    if type(nargout) is int and 0 < nargout <= most:
        return nargout
    if not (isinstance(nargout, numbers.Integral) and 0 <= nargout <= most):
        raise InputError(f"nargout must be an integer from 1 to {most}, not {nargout!r}")
    return int(nargout) or 1


def first(nargout: int, outputs: tuple[Any, ...]) -> Any:
    """So many of the outputs. One comes by itself."""
    count = output_count(nargout, len(outputs))
    return outputs[:count] if count > 1 else outputs[0]


def paired_options(name: str, given: tuple[Any, ...], known: Iterable[str]) -> dict[str, Any]:
    """Names and values in turn. A name may be abbreviated, and in any case."""
    found, has = {}, listing([*map(repr, known)], 9)
    for k in range(0, len(given), 2):
        text = given[k]
        if not isinstance(text, str) or k + 1 == len(given):
            raise CallError(f"{name} takes its options as pairs of a name and a value: {has}")
        if not (option := completed(text, known)):
            raise CallError(f"{name} has no option {text!r}: it takes {has}")
        found[option] = given[k + 1]
    return found
