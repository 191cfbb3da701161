"""The direction β in y ≈ link(xᵀβ), by penalised Gauss-Newton steps.

Neither polynomials nor trees approximate a curved function of many covariates' sum well;
both do once they are given that sum.
"""

from typing import NamedTuple

import numpy as np

from simstudy_estimators.arrays import Floats, Ints

# The link is a line plus bumps, a width apart, that span 98% of a normal index.
_CENTRES = np.linspace(-2.4, 2.4, 7)
_WIDTH = 0.8
_FAR = 30  # So many widths from the first bump, all of them are 0 in effect, and none underflows.
_INNER = slice(3, -1)  # These are the link's bumps, less the outer two.
_STEPS = 5  # A start is too rough to use as it is.
_ANGLES = 8  # A curve may lie between two linear fits' directions, and show along neither.
# A link must leave less than this share of a line's held-out error, for the best of several useless
# ones often ties with the line.
_MAX_ERROR_RATIO = 0.99
_MAX_ROWS = 5000  # This many rows are plenty for one direction.
_SPARSE = 0.98  # At this sparsity, a loading within its noise of 0 vanishes.


class _Model(NamedTuple):
    """A link of the covariates that `is_loaded` marks, beside a regression on `others`."""

    beta: Floats  # Each fold has a row, and the last is the whole sample's.
    is_loaded: np.ndarray
    others: Floats
    sparsity: float = 0.0  # This share of β's prior variance lies where β already does.


class _Fit(NamedTuple):
    model: _Model
    errors: Floats  # Each fold's model has a row, as in `beta`.


def fit_single_index(
    x: Floats,
    y: Floats,
    folds: Ints,
    terms: Floats,
    guide: Floats,
    given: Floats,
) -> Floats | None:
    """Return β if cross-validation prefers a curved link to none. x and y are standardised.

    The link is tried from several starts, alone and beside a regression on x and on the rows of
    `terms`. One start lies between the directions in which y and `guide` rise. In the end the rows
    of `given` join the regression, so that β does not take up a part of their effect by chance.

    Needless loadings add noise to the sum, which leaves a part of the confounding unfitted. So 0/1
    covariates stay out of a link that has a regression beside it, and the best β is refined as a
    sparse one, which is kept if cross-validation prefers it.

    β is the whole sample's. Per-fold directions would be worse: beside the linear terms, their
    differences tell a later regression each fold's own noise.
    """
    rows = np.arange(0, len(y), -(-len(y) // _MAX_ROWS))
    columns = np.ascontiguousarray(x[rows].T)
    target = y[rows]
    p = x.shape[1]
    # The last model is trained on all rows.
    training = (np.arange(folds.max() + 2)[:, None] != folds[rows])[:, None, :]
    line, other_line = (
        _ridge(columns * training, response, np.full((len(training), 1), p))
        for response in (target, guide[rows])
    )
    regressors = np.vstack([columns, terms[:, rows]])
    fitted = _ridge(regressors * training, target, np.ones((len(training), 1))) @ regressors
    attempts = [(_Model(line, np.ones(p, bool), regressors[:0]), line @ columns)]
    is_non_binary = np.array([len(np.unique(column)) > 2 for column in columns])
    if is_non_binary.any():
        plane = np.stack([line, other_line], axis=2) * is_non_binary[:, None]
        starts = [_most_curved(columns, (target - fitted) * training[:, 0], plane), plane[..., 0]]
        attempts += [(_Model(beta, is_non_binary, regressors), fitted) for beta in starts]

    def held_out(errors: Floats) -> float:
        return float(np.sum(errors[folds[rows], np.arange(len(rows))] ** 2))

    best_ratio = _MAX_ERROR_RATIO
    best = None
    for start, linear_fit in attempts:
        fit = _refine(start, columns, target, training)
        ratio = held_out(fit.errors) / (held_out(target - linear_fit) + 1e-12)
        if ratio < best_ratio and (x @ fit.model.beta[-1]).any():
            best_ratio, best = ratio, fit
    if best is None:
        return None
    sparse = _refine(best.model._replace(sparsity=_SPARSE), columns, target, training)
    model = min(best, sparse, key=lambda candidate: held_out(candidate.errors)).model
    if len(given):
        last = model._replace(
            beta=model.beta[-1:], others=np.vstack([model.others, given[:, rows]])
        )
        model = _refine(last, columns, target, training[-1:]).model
    return model.beta[-1]


def _link_basis(index: Floats) -> Floats:
    """Return a constant, the index and its bumps, along a new axis before the rows.

    Each bump is a multiple of the one before, which saves most of the exponentials.
    """
    basis = np.empty((2 + len(_CENTRES), *index.shape))
    basis[0], basis[1] = 1, index
    gap, offset = (_CENTRES[1] - _CENTRES[0]) / _WIDTH, (index - _CENTRES[0]) / _WIDTH
    offset = np.clip(offset, -_FAR, _FAR)
    basis[2], ratio = np.exp(-(offset**2) / 2), np.exp(gap * (offset - gap / 2))
    for k in range(3, len(basis)):
        np.multiply(basis[k - 1], ratio, out=basis[k])
        ratio *= np.exp(-(gap**2))
    return np.moveaxis(basis, 0, -2)


def _curvature(columns: Floats, target: Floats) -> Floats:
    """Return how strongly the target follows some smooth function of each row of `columns`."""
    return np.sum((_link_basis(columns)[:, _INNER] @ target) ** 2, axis=1)


def _most_curved(columns: Floats, residuals: Floats, plane: Floats) -> Floats:
    """Return each fold's direction in its plane along which the residuals curve most."""
    plane = np.linalg.qr(plane)[0]
    angles = np.pi * np.arange(_ANGLES) / _ANGLES
    directions = (plane @ np.array([np.cos(angles), np.sin(angles)])[: plane.shape[2]]).mT
    index = directions @ columns
    index /= np.maximum(index.std(axis=2, keepdims=True), 1e-12)
    evidence = [_curvature(*pair) for pair in zip(index, residuals, strict=True)]
    return directions[np.arange(len(plane)), np.argmax(evidence, axis=1)]


def _refine(start: _Model, columns: Floats, target: Floats, training: np.ndarray) -> _Fit:
    """Return the model with a better β in each fold, and each fold's errors."""
    _, is_loaded, others, sparsity = start
    columns, beta = columns[is_loaded], start.beta[:, is_loaded]
    p = len(columns)
    regression = _PartialRegression(others, training)
    residuals = target - regression.slopes(target * training) @ others
    for _ in range(_STEPS):
        index = beta @ columns
        spread = np.maximum(index.std(axis=1, keepdims=True), 1e-12)
        beta = beta / spread
        basis = _link_basis(index / spread)
        link, slopes = regression.step(basis * training, residuals, 0.1, np.zeros(basis.shape[:2]))
        errors = residuals - link @ basis + slopes @ others
        heights = link[:, :, 2:] / _WIDTH**2
        slope = link[:, :, 1:2] + (heights * _CENTRES) @ basis[:, 2:]
        slope -= basis[:, 1:2] * (heights @ basis[:, 2:])
        # β has about unit length.
        noise = np.mean(errors**2 * training, axis=2)
        penalty = p * noise / (1 - sparsity + sparsity * p * beta**2) + 1e-8
        beta = regression.step(columns * (slope * training), errors, penalty, beta)[0][:, 0]
    return _Fit(start._replace(beta=beta @ np.eye(len(is_loaded))[is_loaded]), errors[:, 0])


class _PartialRegression:
    """Each fold's regressions on what a ridge regression on `others` leaves of some columns.

    What is left is never formed, since its products follow from those of the columns.
    """

    def __init__(self, others: Floats, training: np.ndarray) -> None:
        self._others, self._training = others, training
        self._inverse = np.linalg.inv(others * training @ others.T + np.eye(len(others)))

    def slopes(self, seen: Floats) -> Floats:
        return seen @ self._others.T @ self._inverse

    def step(
        self, seen: Floats, errors: Floats, penalty: Floats | float, start: Floats
    ) -> tuple[Floats, Floats]:
        """Return new coefficients from the errors of `start`, and their fit's slopes on `others`.

        The columns in `seen` are 0 outside each fold's training rows.
        """
        products = seen @ self._others.T
        slopes = products @ self._inverse
        gram = seen @ seen.mT - slopes @ (products + slopes).mT
        sums = seen @ errors.mT - slopes @ (errors * self._training @ self._others.T).mT
        system = gram + np.asarray(penalty)[..., None] * np.eye(gram.shape[1])
        coefficients = np.linalg.solve(system, sums + gram @ start[:, :, None]).mT
        return coefficients, coefficients @ slopes


def _ridge(columns: Floats, target: Floats, penalty: Floats) -> Floats:
    """Fit one ridge regression per fold. `columns` is folds × regressors × rows."""
    gram = columns @ columns.mT + penalty[:, :, None] * np.eye(columns.shape[1])
    return np.linalg.solve(gram, columns @ np.atleast_2d(target).mT)[:, :, 0].astype(float)
