"""The arguments of a design function: the plant's matrices or a model, and the weights."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .._errors import CallError, InputError, warn
from .._inputs.arrays import Matrix, is_default, without_zero
from .._inputs.signatures import Default, Signature, Slot, weight
from .._models.systems import System, as_system, is_sampled, is_state_space
from .._vocabulary import Mode

_Function = TypeVar("_Function", bound=Callable[..., Any])


def takes(arguments: str) -> Callable[[_Function], _Function]:
    """Has help() show the arguments of the first form of a function that has several."""

    def decorate(function: _Function) -> _Function:
        function.__text_signature__ = f"({arguments})"  # type: ignore[attr-defined]
        return function

    return decorate


def takes_as(original: _Function) -> Callable[[Callable[..., Any]], _Function]:
    """Gives a function the arguments of another, and for a type checker its overloads."""
    return takes(original.__text_signature__[1:-1])  # type: ignore[attr-defined, return-value]


@functools.lru_cache(maxsize=64)
def weight_signature(letters: str, sizes: tuple[int, ...], *counted: str) -> Signature:
    """That of Q, R and N, where a model has settled the two sizes of N."""
    return Signature(
        weight("Q", letters[0]),
        weight("R", letters[1], Default.IDENTITY),
        Slot("N", letters, Default.ZERO, Mode.FILL),
        known=tuple(zip(letters, sizes, counted, strict=True)),
    )


class Form(NamedTuple):
    """How a design function is called. `plant` has its names for the first matrices of a `sys`."""

    name: str
    discrete: bool
    plant: str

    def bind(self, args: tuple[Matrix, ...], named: dict[str, Matrix]) -> tuple[bool, list[Matrix]]:
        """The time domain, and the plant's matrices followed by Q, R, N and a descriptor's E."""
        discrete, E, count = self.discrete, None, len(self.plant) + 3
        if len(args) == count - 1 and not named and type(args[0]) is np.ndarray:
            return discrete, [*args, None, None]
        if (
            args
            and type(args[0]) is not np.ndarray
            and (system := self.system_in(args, named)) is not None
        ):
            sampled = is_sampled(system)
            if discrete and sampled is False:
                raise InputError(
                    f"sys must have a sample time for {self.name}; use {self.name[1:]}"
                )
            discrete = discrete or bool(sampled)
            E = getattr(system, "E", None)
            E = None if is_default("E", E) else E
            args = (system.A, system.B, system.C)[: len(self.plant)] + args[1:]
        values = [*args, *[None] * (count - len(args)), E]
        if named or not count - 2 <= len(args) <= count:
            rest = list(f"{self.plant}QRN"[len(args) :])
            if len(args) > count or not set(rest[:-2]) <= named.keys() <= set(rest):
                forms = (
                    f"{self.name}({plant}, Q, R[, N])" for plant in (", ".join(self.plant), "sys")
                )
                raise CallError(f"call {' or '.join(forms)}")
            values[len(args) : count] = map(named.get, rest)
        if values[-2] is not None:
            values[-2] = without_zero(values[-2])
        return discrete, values

    def system_in(self, args: tuple[Matrix, ...], named: dict[str, Matrix]) -> System | None:
        """The first argument, if it is a model."""
        system = as_system(args[0])
        if (
            system is not args[0]
            and len(args[0]) < 5
            and len(args) + len({"Q"} & named.keys()) > len(self.plant)
        ):
            shapes = {np.shape(matrix) for matrix in args[0]}
            if len(shapes) == 1 and len(shapes.pop()) >= 2:
                count = "four" if len(args[0]) == 4 else "three"
                warn(
                    f"a tuple of {count} matrices of one shape is taken for a stack of {count} A. "
                    "If that is meant, pass an array; if a model is, add its sample time: "
                    "(A, B, C, D, 0)"
                )
                return None
        return system if is_state_space(system) else None
