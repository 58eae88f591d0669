"""Non-negative matrix factorisation, `V ≈ W H`, by alternating exact least squares (Kim and Park 2008).

python examples/nmf.py
"""

import numpy as np

import nnlsfast as nf


def factorise(V, rank, rounds=50):
    W, H = None, np.random.default_rng(0).random((rank, V.shape[1]))
    for _ in range(rounds):
        W = nf.NNLS.from_gram(H @ H.T).solve(V @ H.T, W)[0]
        H = nf.NNLS.from_gram(W.T @ W).solve(V.T @ W, H.T)[0].T
    return W, H


def main():
    rng = np.random.default_rng(1)
    V = rng.random((2000, 6)) ** 4 @ rng.random((6, 300)) ** 4
    W, H = factorise(V, 6)
    error = np.linalg.norm(V - W @ H) / np.linalg.norm(V)
    print(f"{V.shape} at rank 6: a relative error of {error:.1e}")
    return error


if __name__ == "__main__":
    main()
