"""`estimate` and `Fit`, which live with the estimators since they are about x, w and y."""

from simstudy_estimators.realdata.fit import estimate
from simstudy_estimators.realdata.result import Fit

__all__ = ["Fit", "estimate"]
