# Type checkers and editors cannot follow an entry point, so they read the signatures here.
from simstudy_estimators.realdata.fit import estimate as estimate
from simstudy_estimators.realdata.result import Fit as Fit
