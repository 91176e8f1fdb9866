"""The picture of pyricc solve. matplotlib is an extra, so this is imported only on demand."""

from pathlib import Path
from typing import Any

import numpy as np
import scipy.linalg
from matplotlib.figure import Figure

from .._inputs.arrays import Array, adjoint, in_double
from .files.problems import Problem
from .files.results import replacing

_MOST_CURVES, _POINTS = 6, 400
# The response is followed until the slowest mode has shrunk by e to this power, and shown until it
# has fallen to this share of its peak.
_TIME_CONSTANTS, _SETTLED = 6, 0.005
_MOST_ZOOMS = 6


def draw(path: Path, problem: Problem, results: dict[str, Array]) -> None:
    """The poles with and without feedback, and the closed loop's response from all states at 1."""
    figure = Figure(figsize=(10, 4.2), layout="constrained")
    plane, response = figure.subplots(1, 2)
    A, closed, C, start = (_projected if problem.is_sparse else _loops)(problem, results)
    with np.errstate(all="ignore"):
        poles = [np.linalg.eigvals(M).ravel() for M in (A, closed)]
        for values, style, label in zip(poles, ("x", "."), ("open", "closed"), strict=True):
            plane.plot(values.real, values.imag, style, label=f"{label} loop")
        closed, C = (M[(0,) * (M.ndim - 2)] for M in (closed, C))
        times, curves = _response(closed, C[:_MOST_CURVES], start, problem.discrete)
    letter = "x" if problem.outputs is None else "y"
    for k, curve in enumerate(curves, 1):
        response.plot(times, curve, label=f"{letter}{k}")
    _frame_poles(plane, np.concatenate(poles), problem.discrete)
    plane.set_title("Poles of the model projected on Z" if problem.is_sparse else "Poles")
    title = "Closed loop from all states at 1" + ", first of the stack" * (A.size > closed.size)
    response.set(title=title, xlabel="step" if problem.discrete else "time")
    for axes in (plane, response):
        axes.grid(alpha=0.3)
        if axes.get_legend_handles_labels()[0]:
            axes.legend(fontsize="small")
    with replacing(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=120)


def _loops(problem: Problem, results: dict[str, Array]) -> tuple[Array, ...]:
    """The matrices of the open and the closed loop, the outputs, and the first state."""
    A, B, K = problem.matrices["A"], problem.matrices["B"], results["K"]
    identity = np.eye(A.shape[-1])
    E = problem.matrices.get("E", np.broadcast_to(identity, A.shape))
    C = identity if problem.outputs is None else in_double(problem.outputs)
    return np.linalg.solve(E, A), np.linalg.solve(E, A - B @ K), C, identity.sum(0)


def _projected(problem: Problem, results: dict[str, Array]) -> tuple[Array, ...]:
    """The same for the part of a large model that the cost depends on."""
    data, V = problem.matrices, np.linalg.qr(results["Z"])[0]
    E = adjoint(V) @ (data["E"] @ V if "E" in data else V)
    A = np.linalg.solve(E, adjoint(V) @ (data["A"] @ V))
    B = np.linalg.solve(E, adjoint(V) @ in_double(data["B"]))
    ones = np.ones(len(V))
    start = np.linalg.solve(E, adjoint(V) @ (data["E"] @ ones if "E" in data else ones))
    return A, A - B @ (results["K"] @ V), in_double(data["C"]) @ V, start


def _response(F: Array, C: Array, start: Array, discrete: bool) -> tuple[Array, Array]:
    poles = np.linalg.eigvals(F)
    rates = -np.log(abs(poles)) if discrete else -poles.real
    horizon = _TIME_CONSTANTS / (min(rates[rates > 1e-12 * abs(poles)], default=1.0))
    horizon = max(horizon, len(F)) if discrete else horizon
    for _ in range(_MOST_ZOOMS):
        times, states = _free_response(F, start, horizon, discrete)
        curves = (C @ states).real
        sizes = abs(curves).max(axis=0, initial=0)
        last = np.flatnonzero(~(sizes < _SETTLED * sizes.max()))[-1]
        if 2 * last > len(times):
            break
        horizon = 1.25 * times[last + 1]
    return times, curves


def _free_response(F: Array, start: Array, horizon: float, discrete: bool) -> tuple[Array, Array]:
    if discrete:
        step = float(np.ceil(horizon / _POINTS))
        transition = np.linalg.matrix_power(F, int(step))
    else:
        step = horizon / _POINTS
        transition = scipy.linalg.expm(step * F) if F.size else F
    states = [start]
    while (len(states) - 1) * step < horizon:
        states.append(transition @ states[-1])
    return step * np.arange(len(states)), np.array(states).T


def _frame_poles(axes: Any, poles: Array, discrete: bool) -> None:
    axes.set(xlabel="real part", ylabel="imaginary part")
    if discrete:
        circle = np.exp(1j * np.linspace(0, 2 * np.pi, _POINTS))
        axes.plot(circle.real, circle.imag, color="gray", linewidth=0.8)
        axes.set_aspect("equal", "datalim")
        return
    axes.axvline(0, color="gray", linewidth=0.8)
    sizes = abs(poles[abs(poles) > 1e-12 * abs(poles).max(initial=0)])
    if sizes.size and sizes.max() > 1e3 * sizes.min():
        axes.set_xscale("symlog", linthresh=sizes.min())
        axes.set_yscale("symlog", linthresh=sizes.min())
        axes.set_xlim(2 * poles.real.min(), 2 * max(poles.real.max(), sizes.min()))
        axes.set_ylim(np.array([-2, 2]) * max(abs(poles.imag).max(), sizes.min()))
        axes.locator_params(numticks=6)
