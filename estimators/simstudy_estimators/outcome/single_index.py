"""The direction β in y ≈ link(xᵀβ), by penalised Gauss-Newton steps.

Neither polynomials nor trees approximate a curved function of many covariates' sum well;
both do once they are given that sum.
"""

from typing import NamedTuple

import numpy as np

from simstudy_estimators.arrays import Floats, Ints

# The link is a line plus bumps, a width apart, that span 98% of a normal index.
_CENTRES = np.linspace(-2.4, 2.4, 7)[:, None]
_WIDTH = 0.8
_STEPS = 5  # A start is too rough to use as it is.
_ANGLES = 8  # A curve may lie between two linear fits' directions, and show along neither.
# A link must leave less than this share of a line's held-out error, for the best of several useless
# ones often ties with the line.
_CLEARLY_BETTER = 0.99
_MAX_ROWS = 5000  # This many rows are plenty for one direction.
_FOCUSED = 0.5  # With few rows, β is expected to lie in a few covariates.
_SPARSE = 0.98  # Under this focus, a loading within its noise of 0 vanishes.


class _Model(NamedTuple):
    """A link of the covariates that `is_loaded` marks, beside a regression on `others`."""

    beta: Floats  # Each fold has a row, and the last is the whole sample's.
    is_loaded: np.ndarray
    others: Floats
    focus: float  # This share of β's prior variance lies where β already does.


class _Fit(NamedTuple):
    model: _Model
    errors: Floats  # Each fold's model has a row, as in `beta`.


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

    The noise in needless loadings blurs the sum, and what the blur hides still confounds. So 0/1
    covariates stay out of a link that has a regression beside it, and the best β is refined as a
    sparse one, which is kept if cross-validation prefers it.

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
    focus = _FOCUSED if has_few_rows else 0.0
    tries = [(_Model(line, np.ones(p, bool), beside[:0], focus), line @ columns)]
    is_graded = np.array([len(np.unique(each)) > 2 for each in columns])
    if is_graded.any():
        plane = np.stack([line, other_line], axis=2) * is_graded[:, None]
        starts = [(_most_curved(columns, (target - fitted) * training[:, 0], plane), beside)]
        if has_few_rows:
            starts += _starts_for_few_rows(target, plane[..., 0], beside, is_graded)
        else:
            starts.append((plane[..., 0], beside))
        tries += [(_Model(beta, is_graded, others, focus), fitted) for beta, others in starts]

    def held_out(errors: Floats) -> float:
        return float(np.sum(errors[folds[rows], np.arange(len(rows))] ** 2))

    least, best = _CLEARLY_BETTER, None
    for start, straight in tries:
        fit = _refined(start, columns, target, training)
        ratio = held_out(fit.errors) / (held_out(target - straight) + 1e-12)
        if ratio < least and (x @ fit.model.beta[-1]).any():
            least, best = ratio, fit
    if best is None:
        return None
    sparse = _refined(best.model._replace(focus=_SPARSE), columns, target, training)
    model = min(best, sparse, key=lambda each: held_out(each.errors)).model
    if len(given):
        last = model._replace(
            beta=model.beta[-1:], others=np.vstack([model.others, given[:, rows]])
        )
        model = _refined(last, columns, target, training[-1:]).model
    return model.beta[-1]


def _starts_for_few_rows(
    target: Floats, line: Floats, beside: Floats, is_graded: np.ndarray
) -> list[tuple[Floats, Floats]]:
    """Return more directions to start from, each with the regression that stands beside it.

    With few rows a linear fit may point nowhere near β, so single covariates are starts too. A
    whole regression may cost more than it explains, so a smaller one is tried as well. With many
    rows these only admit more false directions.
    """
    columns, terms = np.split(beside, [len(is_graded)])
    leading = np.argsort(-(_curvature(columns, target) * is_graded).round(6), kind="stable")
    axes = [np.tile(np.eye(len(columns))[each], (len(line), 1)) for each in leading[:2]]
    smaller = np.vstack([columns[~is_graded], terms])
    pairs = [(each, smaller) for each in (line, *axes)] + [(each, beside) for each in axes]
    return [(beta, _apart_from(beta[-1] @ columns, others)) for beta, others in pairs]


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


def _refined(start: _Model, columns: Floats, target: Floats, training: np.ndarray) -> _Fit:
    """Return the model with a better β in each fold, and each fold's errors."""
    _, is_loaded, others, focus = start
    columns, beta = columns[is_loaded], start.beta[:, is_loaded]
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
    return _Fit(start._replace(beta=beta @ np.eye(len(is_loaded))[is_loaded]), errors[:, 0])


def _ridge(columns: Floats, target: Floats, penalty: Floats) -> Floats:
    """Fit one ridge regression per fold. `columns` is folds × regressors × rows."""
    gram = columns @ columns.mT + penalty[:, :, None] * np.eye(columns.shape[1])
    return np.linalg.solve(gram, columns @ np.atleast_2d(target).mT)[:, :, 0].astype(float)
