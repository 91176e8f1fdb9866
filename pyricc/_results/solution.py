"""The result of a Riccati solver."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Generic, TypeVar

import numpy as np

from .. import _core
from .._derivatives.direct import Derivative
from .._errors import Witness, name_slice, no_solution, show
from .._inputs.arrays import Array, Matrix
from .._inputs.options import METHODS
from .._inputs.request import Request
from .._vocabulary import RiccatiHeader, Status, Verdict
from . import formats
from . import records as _records
from .diagnosis import cause_of, explain
from .history import replay
from .results import Result
from .trace import Attempt, retrace
from .verdicts import slice_index

_Value = TypeVar("_Value")


def relative_residual(request: Request, X: Array) -> float:
    """`Solution.residual` for any X, which is embedded if the request is."""
    norm, terms = _core.analysis_calls.residual_norms(*request.arguments, X) if X.size else (0, 1)
    return norm / terms if norm else 0.0


def relative_distance(X: Array, exact: Array) -> float:
    unit = abs(exact).max(initial=0) or abs(X).max(initial=0) or 1.0
    with np.errstate(all="ignore"):
        size = max(float(np.linalg.norm(exact / unit)), 1.0)
        return float(np.linalg.norm(X / unit - exact / unit)) / size


class _on_first_use(Generic[_Value]):
    """functools.cached_property without its lock, which costs as much as a small solve."""

    def __init__(self, compute: Callable[[Any], _Value]) -> None:
        self._compute, self._name = compute, compute.__name__
        self.__doc__ = compute.__doc__

    def __get__(self, instance: Any, owner: type | None = None) -> _Value:
        if instance is None:
            return self  # type: ignore[return-value]
        value = self._compute(instance)
        setattr(instance, self._name, value)
        instance._is_untouched = False
        return value


class Solution(_core.Solved, Result):
    """A solved Riccati equation. It unpacks and indexes as ``X, poles, gain``.

    For a stack of problems, every attribute has the stack's dimensions in front. Most are computed
    when they are first read.

    Examples
    --------
    >>> solution = pyricc.care(0, 1, 4)
    >>> solution.X.tolist(), solution.error_estimate < 1e-15
    ([[2.0]], True)
    """

    _has_trace = True
    _request: Request
    _records: Array

    @_on_first_use
    def X(self) -> Array:
        """The solution."""
        found = self._unpacked
        return found[0] if found else _records.solutions(self._request, self._records)

    @_on_first_use
    def gain(self) -> Array:
        """The K of the feedback u = -Kx."""
        found = self._unpacked
        return found[2] if found else _records.gains(self._request, self._records)

    @_on_first_use
    def poles(self) -> Array:
        """The closed-loop eigenvalues, the slowest first."""
        found = self._unpacked
        return found[1] if found else _records.poles(self._request, self._records)

    @_on_first_use
    def residual(self) -> Any:
        """The norm of the residual of X, over the sum of the norms of the equation's terms."""
        return self._measure(relative_residual)

    @_on_first_use
    def condition(self) -> Any:
        """By how much a relative error in the data can grow in X."""

        def estimate(request: Request, X: Array) -> float:
            value = _core.analysis_calls.conditioning(*request.arguments, X)
            return value if value < np.finfo(float).max else np.inf

        return self._measure(estimate)

    @property
    def method(self) -> Any:
        """The method that gave the start. A warm start is "newton"."""
        return self._shaped(np.array(METHODS)[self._records[:, RiccatiHeader.METHOD].astype(int)])

    @property
    def iterations(self) -> Any:
        """How many iterations the start took; 0 for the Schur methods."""
        return self._shaped(self._records[:, RiccatiHeader.ITERATIONS].astype(int))

    @_on_first_use
    def history(self) -> Any:
        """A tuple with a `Step(residual, step, X)` for each of those iterations."""
        counts = self._records[:, RiccatiHeader.ITERATIONS]
        return self._of_each(lambda k: replay(self._request.one(k), int(counts[k])))

    @property
    def rcond_u11(self) -> Any:
        """From the Schur methods, the estimated reciprocal condition number of U11; else None."""
        return self._from_schur(RiccatiHeader.RCOND_U11)

    @property
    def asymmetry(self) -> Any:
        """From the Schur methods, the norm of X - X' over that of X, before symmetrizing."""
        return self._from_schur(RiccatiHeader.ASYMMETRY)

    def jvp(
        self,
        *,
        A: Matrix = None,
        B: Matrix = None,
        Q: Matrix = None,
        R: Matrix = None,
        S: Matrix = None,
        E: Matrix = None,
        G: Matrix = None,
    ) -> tuple[Array, Array]:
        """Find the rates at which X and the gain change when the data change at given rates.

        Parameters
        ----------
        A, B, Q, R, S, E, G : array_like, optional
            The rates of the data. Of Q, R and G only the Hermitian part counts. Leading
            dimensions broadcast with the stack, so one call can take many directions.

        Returns
        -------
        dX, dK : ndarray
            The rates of X and the gain. All calls share one factorization.

        Raises
        ------
        NoSolutionError
            For a marginal solution, which has no derivative.

        Examples
        --------
        >>> dX, dK = pyricc.care(0, 1, 4).jvp(Q=1)
        >>> dX.tolist()
        [[0.25]]
        """
        return self._derivative.jvp((A, B, Q, R, S, E, G))

    def vjp(self, X: Matrix = None, gain: Matrix = None) -> dict[str, Array]:
        """Find the gradients of a real function of X and the gain, for the data.

        Parameters
        ----------
        X, gain : array_like, optional
            The function's gradients for these. It changes by Re trace(gradient' change), where
            ' conjugates.

        Returns
        -------
        dict
            The gradients by the names of the data. Those for Q, R and G are Hermitian. In a
            stack each problem has its own; add them up for a matrix that is shared.

        Raises
        ------
        NoSolutionError
            For a marginal solution, which has no derivative.

        Examples
        --------
        >>> pyricc.care(0, 1, 4).vjp(X=1)["Q"].tolist()
        [[0.25]]
        """
        return self._derivative.vjp(X, gain)

    @_on_first_use
    def _derivative(self) -> Derivative:
        request, found = self._request, self._records
        is_marginal = found[:, RiccatiHeader.VERDICT] == Verdict.MARGINAL
        if is_marginal.any() and (is_marginal := is_marginal & np.ravel(self.ok)).any():
            error = no_solution(
                "a marginal solution has no derivative: a closed-loop pole lies on the stability "
                "boundary, where X changes as a root of the data, or ceases to exist",
                "boundary",
                Witness(self.poles.reshape(len(found), -1)[is_marginal.argmax(), :1]),
            )
            raise name_slice(error, slice_index(is_marginal.argmax(), request.stack))
        if not request.fields.refine:
            # A derivative is that of the exact solution.
            exact = _records.solve(request.by_default_method())[0]
            found = np.where(found[:, [RiccatiHeader.STATUS]], found, exact)
        return Derivative(request, found)

    def _one_by_one(self) -> tuple[Array, Array, Array]:
        return self.X, self.poles, self.gain

    def __len__(self) -> int:
        return 3

    def __getitem__(self, index: Any) -> Any:
        names = ("X", "poles", "gain")[index]
        if isinstance(names, str):
            return getattr(self, names)
        return tuple(getattr(self, name) for name in names)

    def __getstate__(self) -> dict[str, Any]:
        if self._unpacked:
            self._one_by_one()
        shown = {name: value for name, value in vars(self).items() if not name.startswith("_")}
        state = formats.state_of(self._request, self._records)
        return state | {"shown": shown, "has_trace": self._has_trace}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "format" not in state:
            state = state["_request"].whole_state(state)
        self._request, self._records = formats.restored(state)
        vars(self).update(state["shown"], _has_trace=state.get("has_trace", False))

    def __repr__(self) -> str:
        request, header = self._request, self._records
        equation = "dare" if request.fields.discrete else "care"
        title = f"Solution of {equation} with n = {request.order}, m = {self.gain.shape[-2]}"
        if request.stack:
            solved = np.count_nonzero(self.ok)
            return f"{title}: a stack of shape {request.stack}, {solved} of {len(header)} solved"
        if not self.ok:
            return f"{title}: not solved ({self.cause})"
        notes = [f"{self.iterations} iterations"] if self.iterations else []
        if header[0, RiccatiHeader.LIMBS] > _records.USUAL_LIMBS:
            notes += ["in extended precision"]
        notes += ["refined" if request.fields.refine else "not refined"]
        notes += ["marginal"] if header[0, RiccatiHeader.VERDICT] == Verdict.MARGINAL else []
        shown = [show(pole) for pole in self.poles[:4]] + ["..."] * (request.order > 4)
        return (
            f"{title}\n"
            f"  method          {self.method} ({', '.join(notes)})\n"
            f"  error estimate  {self.error_estimate:.1e}\n"
            f"  residual        {self.residual:.1e}\n"
            f"  poles           {', '.join(shown) or 'none'}"
        )

    def _stack(self) -> tuple[int, ...]:
        return self._request.stack

    def _statuses(self) -> Array:
        return self._records[:, RiccatiHeader.STATUS]

    def _errors(self) -> Array:
        errors = self._records[:, RiccatiHeader.ERROR].copy()
        # A stored result of format 1 may have left its error to be found.
        for k in np.flatnonzero((errors < 0) & (self._statuses() == Status.SUCCESS)):
            request = self._request.one(k).by_default_method()
            exact = _records.solve(request)[0]
            X, best = (_records.solutions(request, r) for r in (self._records[[k]], exact))
            distance = relative_distance(X, best)
            errors[k] = np.nan_to_num(distance + exact[0, RiccatiHeader.ERROR], nan=np.inf)
        return errors

    def _trace_of(self, k: int) -> tuple[Attempt, ...]:
        return retrace(self._request.one(k)) if self._has_trace else ()

    def _cause_of(self, k: int) -> str:
        return cause_of(explain(self._request.one(k), self._records[k]))

    def _measure(self, measure: Callable[[Request, Array], float]) -> Any:
        values = np.full(len(self._records), np.nan)
        for k in np.flatnonzero(self._statuses() == Status.SUCCESS):
            X = self._request.fields.layout.view(self._records[k], "X")
            values[k] = measure(self._request.one(k), X) if X.size else 0.0
        return self._shaped(values)

    def _from_schur(self, column: int) -> Any:
        values = self._records[:, column]
        if not self._request.stack and values[0] < 0:
            return None
        return self._shaped(np.where(values < 0, np.nan, values))
