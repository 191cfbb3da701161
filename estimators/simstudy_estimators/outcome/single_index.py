"""The direction β in y ≈ link(xᵀβ), by penalised Gauss-Newton steps.

Neither polynomials nor trees approximate a curved function of many covariates' sum well;
both do once they are given that sum.
"""

from typing import NamedTuple

import numpy as np

from simstudy_estimators.arrays import Floats, Ints

_CENTRES = np.linspace(-2.4, 2.4, 7)[:, None]
_WIDTH = 0.8
_STEPS, _ANGLES = 5, 8
_MAX_ROWS = 5000  # This many rows are plenty for one direction.
# Under this focus, a loading that is within its noise of 0 shrinks to almost nothing.
_SPARSE = 0.98


class _Link(NamedTuple):
    """Each fold's β and errors, with the regression beside and the prior that gave them."""

    beta: Floats
    errors: Floats
    others: Floats
    focus: float


def curved_direction(
    x: Floats,
    y: Floats,
    folds: Ints,
    terms: Floats,
    guide: Floats,
    given: Floats,
    has_few_rows: bool = False,
) -> Floats | None:
    """Return β if cross-validation prefers a curved link to none. x and y are standardised.

    The link is tried from several starts, alone and beside a regression on x and on the rows of
    `terms`. One start lies between the directions in which y and `guide` rise. In the end the rows
    of `given` join the regression, so that β does not take up a part of their effect by chance.

    With few rows a linear fit may point nowhere near β. Single covariates are then starts too, the
    regression beside is smaller, and β is expected to lie in a few covariates. With many rows
    these only admit more false directions.

    The noise in many needless loadings blurs the sum, and what the blur hides still confounds. So
    the best β is refined as a sparse one, which is kept if cross-validation prefers it.

    β is the whole sample's. Per-fold directions would be worse: beside the linear terms, their
    differences tell a later regression each fold's own noise.
    """
    rows = np.arange(0, len(y), -(-len(y) // _MAX_ROWS))
    columns, target, p = np.ascontiguousarray(x[rows].T), y[rows], x.shape[1]
    # The last model is trained on all rows.
    training = (np.arange(folds.max() + 2)[:, None] != folds[rows])[:, None, :]
    line, other_line = (
        _ridge(columns * training, each, np.full((len(training), 1), p))
        for each in (target, guide[rows])
    )
    beside = np.vstack([columns, terms[:, rows]])
    fitted = _ridge(beside * training, target, np.ones((len(training), 1))) @ beside
    # A 0/1 covariate tends to shift an outcome rather than bend it.
    is_graded = np.array([len(np.unique(each)) > 2 for each in columns])
    plane = np.stack([line, other_line], axis=2) * is_graded[:, None]
    tries = [
        (line, beside[:0], line @ columns),
        (_most_curved(columns, (target - fitted) * training[:, 0], plane), beside, fitted),
    ]
    if has_few_rows:
        leading = np.argsort(-(_curvature(columns, target) * is_graded).round(6), kind="stable")
        axes = [np.tile(np.eye(p)[each], (len(training), 1)) for each in leading[:2]]
        rivals = np.vstack([columns[~is_graded], terms[:, rows]])
        tries += [(e, _apart_from(e[-1] @ columns, rivals), fitted) for e in (plane[..., 0], *axes)]
    else:
        tries.append((plane[..., 0], beside, fitted))
    focus = 0.5 if has_few_rows else 0.0

    def held_out(errors: Floats) -> float:
        return float(np.sum(errors[folds[rows], np.arange(len(rows))] ** 2))

    least, best = 0.99, None
    for start, others, straight in tries:
        link = _refined(columns, target, training, start, others, focus)
        ratio = held_out(link.errors) / (held_out(target - straight) + 1e-12)
        if ratio < least and (x @ link.beta[-1]).any():
            least, best = ratio, link
    if best is None:
        return None
    sparse = _refined(columns, target, training, best.beta, best.others, _SPARSE)
    best = min(best, sparse, key=lambda link: held_out(link.errors))
    if len(given):
        others = np.vstack([best.others, given[:, rows]])
        best = _refined(columns, target, training[-1:], best.beta[-1:], others, best.focus)
    return best.beta[-1]


def _bumps(index: Floats, centres: Floats = _CENTRES) -> Floats:
    return np.exp(-(((index - centres) / _WIDTH) ** 2) / 2)


def _link_basis(index: Floats) -> Floats:
    """Stack a constant, the index and its bumps. The index is one row, or one for each fold."""
    return np.concatenate([np.ones_like(index), index, _bumps(index)], axis=-2)


def _curvature(columns: Floats, target: Floats) -> Floats:
    """Return how strongly the target follows some smooth function of each covariate."""
    return np.array([np.sum((_bumps(each)[1:-1] @ target) ** 2) for each in columns])


def _apart_from(index: Floats, functions: Floats) -> Floats:
    """Return the functions that are not mostly a curve in the index. Those would hide the link."""
    basis = _link_basis(index[None] / max(index.std(), 1e-12))
    left = functions - np.linalg.lstsq(basis.T, functions.T, rcond=1e-8)[0].T @ basis
    return functions[left.var(axis=1) > functions.var(axis=1) / 2]


def _most_curved(columns: Floats, residuals: Floats, plane: Floats) -> Floats:
    """Return each fold's direction in its plane along which the residuals curve most."""
    plane = np.linalg.qr(plane)[0]
    angles = np.pi * np.arange(_ANGLES) / _ANGLES
    directions = (plane @ np.array([np.cos(angles), np.sin(angles)])[: plane.shape[2]]).mT
    index = directions @ columns
    index /= np.maximum(index.std(axis=2, keepdims=True), 1e-12)
    bumps = (_bumps(index, centre) for centre in _CENTRES[1:-1])
    evidence = sum((each @ residuals[:, :, None])[..., 0] ** 2 for each in bumps)
    return directions[np.arange(len(plane)), np.argmax(evidence, axis=1)]


def _refined(
    columns: Floats,
    target: Floats,
    training: np.ndarray,
    beta: Floats,
    others: Floats,
    focus: float,
) -> _Link:
    """Improve each fold's β. The share `focus` of its prior variance lies where β already does."""
    p, seen = len(columns), others * training
    to_slopes = np.linalg.inv(seen @ seen.mT + np.eye(len(others)))

    def beyond_others(values: Floats) -> Floats:
        return values - values @ seen.mT @ to_slopes @ others

    left = beyond_others(target[None])
    for _ in range(_STEPS):
        beta = beta / np.maximum((beta @ columns).std(axis=1, keepdims=True), 1e-12)
        index = (beta @ columns)[:, None, :]
        offsets = (index - _CENTRES) / _WIDTH
        basis = _link_basis(index)
        bumps, link_basis = basis[:, 2:], beyond_others(basis)
        link = _ridge(link_basis * training, left, np.full((len(training), 1), 0.1))[:, None, :]
        errors = left - link @ link_basis
        residuals = errors * training
        slope = link[:, :, 1:2] - link[:, :, 2:] @ (bumps * offsets) / _WIDTH
        # β has about unit length.
        penalty = p * np.mean(residuals**2, axis=2) / (1 - focus + focus * p * beta**2) + 1e-8
        turns = beyond_others(columns * slope) * training
        beta = _ridge(turns, residuals + beta[:, None, :] @ turns, penalty)
    return _Link(beta, errors[:, 0], others, focus)


def _ridge(columns: Floats, target: Floats, penalty: Floats) -> Floats:
    """Fit one ridge regression per fold. `columns` is folds × regressors × rows."""
    gram = columns @ columns.mT + penalty[:, :, None] * np.eye(columns.shape[1])
    return np.linalg.solve(gram, columns @ np.atleast_2d(target).mT)[:, :, 0].astype(float)
