"""The modules of fortran/bindings, as f2py wraps them."""

from typing import Any

analysis_calls: Any
eispack_calls: Any
equation_calls: Any
riccati_calls: Any
