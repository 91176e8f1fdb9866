import pytest
from support.checks import run_python


@pytest.mark.parametrize(
    "call",
    [
        "pyricc.care(np.zeros((30, 1, 1)) + A, A, 1)",
        "pyricc.care(A, A, 1, method='eispack')",
        "pyricc.care(A, A, 1, method='davison_maki')",
    ],
    ids=["stack", "eispack", "iteration"],
)
def test_ctrl_c_stops_a_solve_midway(call, tmp_path):
    """The handler counts its own calls: one that ran only after the solve would run once."""
    code = f"""
import signal, numpy as np, pyricc
A = np.random.default_rng(0).normal(size=(600, 600))
seen = []
def handler(_, frame):
    seen.append(frame.f_code.co_filename.endswith("_records.py"))
    if sum(seen) == 3:
        signal.signal(signal.SIGALRM, signal.SIG_IGN)
        raise KeyboardInterrupt
signal.signal(signal.SIGALRM, handler)
signal.setitimer(signal.ITIMER_REAL, 0.01, 0.01)
try:
    {call}
except KeyboardInterrupt:
    print("stopped", pyricc.care(0, 1, 4).X.item())
"""
    assert run_python(code, tmp_path) == "stopped 2.0\n"
