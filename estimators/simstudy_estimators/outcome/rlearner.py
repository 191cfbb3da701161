"""The R-lasso of Nie and Wager: m(x, w) = r(x) + (w − e(x))·τ(x), all cross-fitted."""

from dataclasses import dataclass

from simstudy_estimators.arrays import Floats
from simstudy_estimators.outcome.lasso import CrossFitLasso, Rule


@dataclass(frozen=True)
class Regressions:
    """The fits of r = E[Y | X], e = E[W | X] and τ, and Y − m, at the sample's own rows."""

    r: Floats
    e: Floats
    tau: Floats
    residuals: Floats


def r_lasso(lasso: CrossFitLasso, w: Floats, y: Floats, e: Floats, rule: Rule) -> Regressions:
    r = lasso.fit(y, rule=rule).fitted
    tau = lasso.fit(y - r, multiplier=w - e, rule=rule).function
    return Regressions(r, e, tau, y - r - (w - e) * tau)
