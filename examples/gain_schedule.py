"""Gains for a car's lane keeping at a million operating points: gain_schedule.py [SIDE]."""

import sys

import dask
import dask.array as da
import numpy as np
from dask.diagnostics import ProgressBar

import pyricc


def bicycle_model(speed: np.ndarray, grip: np.ndarray) -> np.ndarray:
    """[A, B] for the offset from the lane, the heading error and their rates."""
    mass, inertia, front, rear = 1500.0, 2900.0, 1.1, 1.6
    speed, stiffness = np.broadcast_arrays(speed, 1.6e5 * grip)
    force, moment = 2 * stiffness / mass, stiffness * (front - rear)
    AB = np.zeros((*speed.shape, 4, 5))
    AB[..., 0, 1] = AB[..., 2, 3] = 1
    AB[..., 1, 1:] = np.stack([-force / speed, force, -moment / (mass * speed), force / 2], -1)
    turning = [
        -moment / speed,
        moment,
        -stiffness * (front**2 + rear**2) / speed,
        stiffness * front,
    ]
    AB[..., 3, 1:] = np.stack(turning, -1) / inertia
    return AB


side = int(sys.argv[1]) if len(sys.argv) > 1 else 1000
speeds = da.linspace(5, 50, side, chunks=20)[:, None]
grips = da.linspace(0.2, 1, side, chunks=-1)[None, :]
AB = da.blockwise(
    bicycle_model, "sgij", speeds, "sg", grips, "sg", new_axes={"i": 4, "j": 5}, dtype=float
)

schedule = pyricc.care(AB[..., :4], AB[..., 4:], np.diag([1, 0, 1, 0]), 10, errors="mask")
with ProgressBar():
    gains, solved, worst = dask.compute(
        schedule.gain, schedule.ok.sum(), schedule.error_estimate.max()
    )
print(f"{solved:,} of {side**2:,} points solved; the largest error estimate is {worst:.1e}")
print("gain at 5 m/s on ice:", gains[0, 0, 0], "\ngain at 50 m/s on a dry road:", gains[-1, -1, 0])
