"""Algebraic Riccati and Lyapunov equations, solved to the last bit.

    X, poles, gain = pyricc.care(A, B, Q, R)

pyricc.matlab and pyricc.linalg have the same solvers under MATLAB's and SciPy's conventions, and
pyricc.eispack has the routines of Laub's 1979 pipeline.
"""

import pkgutil as _pkgutil

# In a clone, this folder hides the installed one, which has the compiled module.
__path__ = _pkgutil.extend_path(__path__, __name__)

from . import eispack, linalg, matlab
from ._compare import compare
from ._design import dlqe, dlqr, lqe, lqr
from ._errors import AccuracyWarning, ConvergenceError, InputError, NoSolutionError
from ._flow import riccati_flow
from ._h_infinity import hinf_care
from ._linear import dlyap, dlyapchol, lyap, lyapchol, sylvester
from ._nonsymmetric import nonsymmetric_riccati
from ._reproduce import reproduce
from ._riccati import care, dare
from ._solution import Solution
from ._spectral import polynomial_spectral_factor, spectral_factor
from ._structure import is_detectable, is_stabilizable

__version__ = "0.1.0"

__all__ = [
    "AccuracyWarning",
    "ConvergenceError",
    "InputError",
    "NoSolutionError",
    "Solution",
    "care",
    "compare",
    "dare",
    "dlqe",
    "dlqr",
    "dlyap",
    "dlyapchol",
    "eispack",
    "hinf_care",
    "is_detectable",
    "is_stabilizable",
    "linalg",
    "lqe",
    "lqr",
    "lyap",
    "lyapchol",
    "matlab",
    "nonsymmetric_riccati",
    "polynomial_spectral_factor",
    "reproduce",
    "riccati_flow",
    "spectral_factor",
    "sylvester",
]
