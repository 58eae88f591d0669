"""Myelin water from simulated spin-echo decays: a T2 spectrum for each voxel, with its own basis and its own ridge.

python examples/t2_spectra.py
"""

import numpy as np

import nnlsfast as nf

ECHOES, SPACING, T1 = 32, 10.0, 1000.0  # the times are in ms
SIGMA = 0.003  # of the noise
T2 = np.geomspace(10, 2000, 40)
ANGLES = np.arange(120.0, 181, 3)  # of the refocusing pulse, which varies over the head


def decays(t2, angle):
    """Echo amplitudes `(echoes, len(t2))`, by the extended phase graph (Hennig 1988)."""
    up, down, stored = (np.zeros((2 * ECHOES + 1, len(t2))) for _ in range(3))
    up[0] = down[0] = 1
    keep, swap, tip = np.cos(half := np.radians(angle) / 2) ** 2, np.sin(half) ** 2, np.sin(2 * half)
    echoes = []
    for step in range(2 * ECHOES):
        up, down = (np.roll(state, shift, 0) * np.exp(-SPACING / 2 / t2) for state, shift in ((up, 1), (down, -1)))
        up[0], down[-1], stored = down[0], 0, stored * np.exp(-SPACING / 2 / T1)
        if step % 2:
            echoes.append(up[0])
        else:
            up, down, stored = (
                keep * up + swap * down + tip * stored,
                swap * up + keep * down - tip * stored,
                tip * (down - up) / 2 + (keep - swap) * stored,
            )
    return np.array(echoes)


def main(side=48):
    rng, (rows, columns) = np.random.default_rng(0), np.indices((side, side)) / side
    myelin, which = 0.05 + 0.2 * columns, (rows * len(ANGLES)).astype(int)
    pools = np.array([decays(np.array([20.0, 80.0]), angle) for angle in ANGLES])[which]
    signals = np.einsum("yxep,pyx->yxe", pools, [myelin, 1 - myelin]) + rng.normal(0, SIGMA, (side, side, ECHOES))

    # Fit every basis to every voxel, and keep the one that fits best.
    bank = np.array([decays(T2, angle) for angle in ANGLES])
    index = nf.nnls_batch(bank, signals[..., None, :])[1].argmin(axis=-1)
    smooth = {"ridge": nf.ChiSquare(1.02), "ridge_matrix": np.diff(np.eye(len(T2)), 2, axis=0)}
    solvers = {"one basis": nf.NNLS(bank[-1]), "a basis for each voxel": nf.NNLS(bank, index=index)}
    errors = {}
    for name, solver in (solvers | {"and smoothing": nf.NNLS(bank, index=index, **smooth)}).items():
        errors[name] = np.sqrt(np.mean((solver.solve(signals)[0] @ (T2 < 40) - myelin) ** 2))
        print(f"{name}: the myelin water signal is off by {errors[name]:.3f} rms")
    low, high = solvers["a basis for each voxel"].interval(signals, T2 < 40, SIGMA)
    print(f"95% intervals hold it in {np.mean((low <= myelin) & (myelin <= high)):.0%} of the voxels")
    return errors


if __name__ == "__main__":
    main()
