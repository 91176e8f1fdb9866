"""An LQR that holds the gaps in a string of five vehicles (Laub 1979, Example 4)."""

import timeit

import numpy as np

import pyricc

# The states are the speeds, with the gaps between them; the inputs are the vehicles' forces.
n = 9
is_gap = np.arange(n) % 2 == 1
A = np.where(is_gap[:, None], np.eye(n, k=-1) - np.eye(n, k=1), -np.eye(n))
B = np.eye(n)[:, ::2]
Q = np.diag(10.0 * is_gap)

solution = pyricc.care(A, B, Q)
seconds = min(timeit.repeat(lambda: pyricc.care(A, B, Q).gain, number=1, repeat=100))

with np.printoptions(precision=5, suppress=True, linewidth=100):
    print(f"{__doc__}\n\ngain\n{solution.gain}\n\npoles\n{solution.poles}\n")
print(f"error estimate  {solution.error_estimate:.1e}")
print(f"time            {1e6 * seconds:.0f} microseconds")
