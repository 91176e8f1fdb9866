"""Stabilizability and detectability."""

from __future__ import annotations

import numpy as np

from .._docstrings import documented, twin_of
from .._errors import warn
from .._inputs.arrays import Array, Matrix, adjoint
from .._inputs.request import PLANT, Request, request_for
from .._inputs.signatures import Default, Signature, Slot
from .._results import records
from .._results.evidence import find_obstacle
from .._results.modes import require_invertible
from .._vocabulary import Obstacle, RiccatiHeader, Verdict

_OUTPUTS = Signature(
    Slot("A", "nn"), Slot("C", "pn", Default.EMPTY), Slot("E", "nn", Default.ABSENT)
)


@documented
def is_stabilizable(A: Matrix, B: Matrix, E: Matrix = None, *, discrete: bool = False) -> bool:
    """Tell whether every mode of ``E x' = Ax + Bu`` that is not stable is controllable.

    Parameters
    ----------
    $A_B
    $E
    $discrete

    Returns
    -------
    bool
        The answer.

    Raises
    ------
    $input_error

    Notes
    -----
    A coupling that the rounding of A and B can explain counts as none. There is an
    `AccuracyWarning` if a coupling is barely larger, and no stabilizing gain can be certified.

    Examples
    --------
    >>> pyricc.is_stabilizable([[1, 0], [0, -1]], [[0], [1]])
    False
    """
    A, B, E = PLANT.matrices(A, B, E)
    if E is not None:
        require_invertible(E)
    modes, is_proved = _doubtful_modes(A, B, E, bool(discrete))
    if modes.size and not is_proved:
        warn(
            "the answer True is in doubt: a mode that is not stable is within a thousand roundings "
            "of being uncontrollable or unobservable, and no stabilizing gain could be certified"
        )
    return not (modes.size and is_proved)


def fixed_modes(A: Array, B: Array, E: Array | None, discrete: bool) -> Array:
    """The modes that are proved to keep the pair from being stabilizable."""
    modes, is_proved = _doubtful_modes(A, B, E, discrete)
    return modes if is_proved else modes[:0]


def _doubtful_modes(A: Array, B: Array, E: Array | None, discrete: bool) -> tuple[Array, bool]:
    """Those that seem uncontrollable, and whether that is proved. A certified regulator shows that
    there are none, even where one is within rounding of that. Its short plan mostly does."""
    request, none = _regulator(A, B, E, discrete), (np.zeros(0, complex), True)
    if _is_certified(request.changed(is_trial=True)):
        return none
    found = find_obstacle(request)
    if found.obstacle != Obstacle.UNCONTROLLABLE or _is_certified(request):
        return none
    return found.modes, not found.is_nearly


def _regulator(A: Array, B: Array, E: Array | None, discrete: bool) -> Request:
    return request_for(discrete, (A, B, 1.0, None, None, E, None, None))


def _is_certified(request: Request) -> bool:
    found = records.solve(request)[0][0]
    return bool(
        found[RiccatiHeader.STATUS] == 0 and found[RiccatiHeader.VERDICT] == Verdict.CERTIFIED
    )


@twin_of(is_stabilizable)
def is_detectable(A: Matrix, C: Matrix, E: Matrix = None, *, discrete: bool = False) -> bool:
    """Tell whether every mode of ``E x' = Ax, y = Cx`` that is not stable is observable.

    Parameters
    ----------
    C : (p, n) array_like
        The output matrix.

    Examples
    --------
    >>> pyricc.is_detectable([[1, 0], [0, -1]], [[1, 0]])
    True
    """
    A, C, E = (M if M is None else adjoint(M) for M in _OUTPUTS.matrices(A, C, E))
    return is_stabilizable(A, C, E, discrete=discrete)
