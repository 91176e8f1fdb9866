"""The text that docstrings share. A line "$name" in one stands for the passage of that name."""

import inspect
import itertools
import re
import textwrap
from collections.abc import Callable
from typing import Any, TypeVar

_Documented = TypeVar("_Documented", bound=Callable[..., Any])

_SECTIONS = ("Parameters", "Returns", "Raises", "See Also", "Notes", "References", "Examples")

PASSAGES = {
    "usual": """
        nargout : int, optional
            How many results to return, as MATLAB counts them. One comes by itself, not in a
            tuple.""",
    "linear_errors": """
        $input_error
        NoSolutionError
            If the solution is not unique. Its ``modes`` are the two eigenvalues that clash.""",
    "stable_errors": """
        $input_error
        NoSolutionError
            If the model is not stable.""",
    "exact": """
        X has a relative error of at most 1e-15 in norm, as a rule: it is refined by Newton steps
        with a residual in twice the working precision, or more. If its estimated error is above
        1e-10, there is an `AccuracyWarning`. Leading dimensions are a stack of problems.""",
    "N": """
        N : (n, m) array_like, optional
            The cross term. By default zero.""",
    "E": """
        E : (n, n) array_like, optional
            An invertible mass matrix. By default I.""",
    "regulator": """
        K : (m, n) ndarray
            The gain of u = -Kx.
        S : (n, n) ndarray
            The solution of the Riccati equation, so that the least cost is x'Sx.
        P : (n,) ndarray
            The poles of the closed loop, the slowest first.""",
    "noises": """
        Q : (q, q) array_like
            The covariance of the process noise w. A scalar is that multiple of I.
        R : (p, p) array_like, optional
            The covariance of the measurement noise v. By default I.
        N : (q, p) array_like, optional
            The covariance of w with v. By default zero.""",
    "options": """
        *options : str
            Any of "anti", "noscaling", "nobalance" and "report", and in the older functions
            "factor" and "implicit". They may be abbreviated.""",
    "peer_method": """
        method : {"slycot", "scipy", None}, optional
            Has no effect.""",
    "errors": """
        errors : {"raise", "mask"}, optional
            With "mask", a problem that fails gives NaN, with ``ok`` false and a ``cause``.""",
    "framework_errors": """
        errors : {"raise", "mask"}, optional
            With "mask", a problem that fails gives NaN instead of an exception.""",
    "laub": """
        .. [1] A. J. Laub, "A Schur method for solving algebraic Riccati equations", *IEEE
           Transactions on Automatic Control* 24(6), 1979.""",
    "pipeline_stage": """
        Notes
        -----
        It is a stage of the pipeline of [1]_.

        References
        ----------
        $laub""",
    "X_L_G": """
        X : (n, n) ndarray
            The solution.
        L : (n,) ndarray
            The poles of the closed loop.
        G : (m, n) ndarray
            The gain.""",
    "bartels": """
        .. [1] R. H. Bartels and G. W. Stewart, "Solution of the matrix equation AX + XB = C",
           *Communications of the ACM* 15(9), 1972.""",
    "A_B": """
        A : (n, n) array_like
            The state matrix.
        B : (n, m) array_like
            The input matrix.""",
    "weights": """
        Q : (n, n) array_like
            The weight of the states, symmetric. A scalar is that multiple of I.
        R : (m, m) array_like, optional
            The weight of the inputs, likewise. By default I.""",
    "S_E": """
        S : (n, m) array_like, optional
            The cross term. By default zero.
        $E""",
    "discrete": """
        discrete : bool, optional
            Whether time is discrete.""",
    "varying": """
        A : (T, n, n) array_like
            The state matrices. Here and below, an argument without the axis of steps holds for
            all of them, and axes before that one are a stack.
        B : (T, n, m) array_like
            The input matrices.
        Q : (T, n, n) array_like
            The weights of the states, symmetric. A scalar is that multiple of I.
        R : (T, m, m) array_like, optional
            The weights of the inputs, likewise. By default I. They may be singular.""",
    "over_a_period": """
        times : (T,) array_like
            The increasing times of the results. One period runs from the first to the last.
        tol : float, optional
            The relative error that each X may have in norm, or there is an `AccuracyWarning`.""",
    "horizon_accuracy": """
        Every X has a relative error of at most 1e-12 in norm, and every gain of 1e-10, or there is
        an `AccuracyWarning`. It is done again in more precision until an estimate shows that.""",
    "anderson": """
        .. [1] B. D. O. Anderson, "Second-order convergent algorithms for the steady-state Riccati
           equation", *International Journal of Control* 28(2), 1978.""",
    "any_sys": """
        sys : model
            A state-space model or a transfer function of python-control or scipy.signal, or a tuple
            ``(A, B, C)`` or ``(A, B, C, D)``, with the sample time as a fifth member in discrete
            time. A descriptor model is an object with the attributes A, B, C, D, E and dt.""",
    "generalized_plant": """
        P : model
            The generalized plant, from the disturbances and the controls to the errors and the
            measurements. Continuous or discrete, and given as for `hinfnorm`.
        nmeas : int
            How many of its last outputs are measured.
        ncon : int
            How many of its last inputs are controls. A P from `augw` needs neither count.""",
    "design": """
        Design
            A tuple ``(K, CL, gamma)``: the controller, from the same package as the plant; the
            closed loop, which is internally stable; and the measured norm. It has them as
            attributes too, and ``lower_bound``, a level that no controller beats.""",
    "matlab_design": """
        K, CL, gamma : state-space model or float
            The controller, the closed loop and its measured norm.
        info : namespace
            With ``nargout=4``: the level ``gamma`` of the design, the Riccati solutions ``X`` and
            ``Y``, the gains ``Ku``, ``Kw``, ``Lx`` and ``Lu`` of the observer form, and the
            regularized plant ``Preg`` to which they belong.""",
    "weighted": """
        G : model
            The plant, as a state-space model or a transfer function.
        W1, W2, W3 : model, array_like or None, optional
            The weights on the error, the control and the output. A number or a 1x1 model acts on
            every channel, and None leaves that row out. W3 may be improper if W3 G is not.""",
    "levels": """
        gamma : float, optional
            A level to meet, instead of searching for the least.
        tol : float, optional
            How far, relatively, the result may lie above the optimum. A larger one gives a gentler
            controller.""",
    "synthesis_errors": """
        $input_error
        NoSolutionError
            If a mode that is not stable is uncontrollable or unobservable, or it is proved that a
            level that was asked for cannot be met.
        ConvergenceError
            If no controller could be verified, although there may be one.""",
    "regularized": """
        If D12 or D21 is short of rank, or there is a zero on the stability boundary, small weights
        are added, and shrunk while that lowers the norm of the true loop.""",
    "balancing": """
        .. [1] M. S. Tombs and I. Postlethwaite, "Truncated balanced realization of a stable
           non-minimal state-space system", *International Journal of Control* 46(4), 1987.""",
    "green": """
        .. [1] M. Green and D. J. N. Limebeer, *Linear Robust Control*, Prentice Hall, 1995.""",
    "sys": """
        sys : state-space model
            A model of python-control or scipy.signal, or a tuple ``(A, B, C, D)``, with the sample
            time as a fifth member in discrete time.""",
    "marginal": """
        marginal : bool, optional
            Accept a solution that leaves poles on the stability boundary.""",
    "input_error": """
        InputError
            If an argument has the wrong shape, is not finite, or is otherwise unfit.""",
    "riccati_errors": """
        $input_error
        NoSolutionError
            If no solution of the kind asked for exists. Its ``cause`` and ``modes`` say why.
        ConvergenceError
            If the solver gave up on a problem that may have a solution.""",
    "kest": """
        kest : state-space model
            An estimator from `kalman`, `kalmd` or `estim`, which maps ``[u; y]`` to the estimates
            of ``[y; x]``.""",
    "controls": """
        controls : sequence of int, optional
            Which inputs are the controls, counted from 0. By default the first ones, as many as K
            has rows.""",
    "sensors": """
        sensors : sequence of int, optional
            Which outputs are measured, counted from 0. By default all.""",
    "like_sys": """
        A model comes back in the class of the one that was passed. One of python-control has the
        plant's signal names, so that ``control.interconnect`` closes the loop.""",
    "franklin": """
        .. [1] G. F. Franklin, J. D. Powell and M. L. Workman, *Digital Control of Dynamic Systems*,
           3rd ed., Addison-Wesley, 1998.""",
}


def filled(text: str) -> str:
    def passage(found: re.Match[str]) -> str:
        return textwrap.indent(filled(textwrap.dedent(PASSAGES[found[2]]).strip()), found[1])

    return re.sub(r"^( *)\$(\w+)$", passage, text, flags=re.M)


def documented(function: _Documented) -> _Documented:
    """Fills in the passages of the function's docstring, unless Python has dropped it."""
    if function.__doc__:
        function.__doc__ = filled(inspect.cleandoc(function.__doc__))
    return function


def twin_of(original: Any) -> Callable[[_Documented], _Documented]:
    """For a sibling of a function, or the same one under other conventions.

    Its docstring needs only what differs. Other sections but "See Also" are the original's, and so
    are the descriptions of the other arguments.
    """

    def decorate(function: _Documented) -> _Documented:
        if not (function.__doc__ and original.__doc__):
            return function
        theirs, own = _sections(original.__doc__), _sections(documented(function).__doc__ or "")
        theirs.pop("See Also", None)
        known = [own.get("Parameters", ""), theirs["Parameters"], filled("$usual")]
        found = theirs | own | {"Parameters": _entries_for(function, "\n".join(known))}
        parts = [f"{name}\n{'-' * len(name)}\n{found[name]}" for name in _SECTIONS if name in found]
        function.__doc__ = "\n\n".join([own[""], *parts])
        return function

    return decorate


def _sections(text: str) -> dict[str, str]:
    parts = re.split(r"\n\n(\w[\w ]*)\n-{3,}\n", text)
    return dict(zip(["", *parts[1::2]], parts[::2], strict=True))


def _entries_for(function: Any, known: str) -> str:
    parameters = inspect.signature(function).parameters.values()
    names = ["*" * (each.kind == each.VAR_POSITIONAL) + each.name for each in parameters]
    entries: dict[str, str] = {}
    for group, description in re.findall(r"^(\S.*?) : (.*(?:\n .*)*)", known, re.M):
        for name in group.split(", "):
            entries.setdefault(name, description)
    groups = itertools.groupby(names, entries.__getitem__)
    return "\n".join(f"{', '.join(group)} : {description}" for description, group in groups)
