"""Linear algebra that the builder and the estimators share."""

import numpy as np

from harmoscope.models.arrays import Complexes, Floats

MAX_EIGENVECTOR_CONDITION = 1e8
"""Above this a modal form would lose more than half of the digits."""


def split_space(rows: Floats, tolerance: float = 1e-9) -> tuple[Floats, Floats]:
    """Orthonormal bases, as columns, of the row space and the null space of a matrix with entries near one.

    Coordinates that lie wholly in either space keep their own unit vectors, so states stay physical.
    """
    size = rows.shape[1]
    touched = np.abs(rows).max(axis=0, initial=0) > tolerance
    null = np.eye(size)[:, ~touched]
    if touched.any():
        _, values, right = np.linalg.svd(np.linalg.qr(rows[:, touched], mode="r"))
        mixed = np.zeros((size, touched.sum() - (values > tolerance).sum()))
        mixed[touched] = right[(values > tolerance).sum() :].T
        null = np.hstack([null, mixed])
    share = (null**2).sum(axis=1)
    inside, outside = share > 1 - 1e-14, share < 1e-20
    shared = ~inside & ~outside
    weights, vectors = np.linalg.eigh(null[shared] @ null[shared].T)
    unit = np.eye(size)
    return (
        np.hstack([unit[:, outside], unit[:, shared] @ vectors[:, weights < 0.5]]),
        np.hstack([unit[:, inside], unit[:, shared] @ vectors[:, weights > 0.5]]),
    )


def eigenbasis(matrix: Floats) -> tuple[Complexes, Complexes, Complexes] | None:
    """Eigenvalues, eigenvectors and their inverse, or None if these are too ill-conditioned to use."""
    values, vectors = np.linalg.eig(matrix)
    try:
        inverse = np.linalg.inv(vectors)
    except np.linalg.LinAlgError:
        return None
    # The vectors have unit length, so the rows of the inverse give each eigenvalue's condition number.
    usable = np.abs(inverse).max(initial=0) < MAX_EIGENVECTOR_CONDITION
    return (values.astype(complex), vectors.astype(complex), inverse.astype(complex)) if usable else None


class Resolvent:
    """C (sI - A)^-1 B at many points s, in modal form where that is accurate."""

    def __init__(self, a: Floats, b: Floats, c: Floats) -> None:
        basis = eigenbasis(a)
        self._a = a
        self._poles = basis[0] if basis else None
        self._b = basis[2] @ b if basis else b
        self._c = c @ basis[1] if basis else c

    def at(self, points: Complexes, rows: list[int] | slice = slice(None)) -> Complexes:
        """Points x rows x columns."""
        if self._poles is None:
            unit = np.eye(len(self._a))
            return np.array([self._c[rows] @ np.linalg.solve(s * unit - self._a, self._b) for s in points])
        return self._c[rows] @ (self._b / (points[:, None] - self._poles)[:, :, None])
