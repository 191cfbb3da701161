"""Which replications have an estimate or a standard error far from the others in their group."""

import numpy as np
import pandas as pd
from scipy import special

# These are the limits of Stata's simsum, on a scale that wild values cannot inflate.
WILD_ESTIMATE, WILD_SE = 10, 100
_FEWEST_TO_JUDGE = 10
_POINT_MASS = 0.1  # A value at the end of the range with this share says nothing of the scale.
_EFFICIENCY = 0.3  # That scale has this many degrees of freedom for each replication.


def outlier_sizes(
    rows: pd.DataFrame, groups: pd.Series, alpha: float = 0.5
) -> dict[str, pd.Series]:
    """Return how far out each wild row is, for `estimate` and for `se`.

    Few replications give an unsure scale. The limit is then raised until a normal error passes it
    with a chance of only `alpha`.
    """
    error = rows["estimate"] - rows["truth"].fillna(0)
    distance = (error - error.groupby(groups).transform("median")).abs()
    outside_mass = distance.mask(_in_point_mass(rows["estimate"], groups)).groupby(groups)
    spread = 1.4826 * outside_mass.transform("median")
    counts, which = np.unique(outside_mass.transform("count"), return_inverse=True)
    limits = np.maximum(-special.stdtrit(_EFFICIENCY * counts, alpha / 2), WILD_ESTIMATE)
    limit = np.where(counts >= _FEWEST_TO_JUDGE, limits, np.inf)[which]
    is_far = (spread > 0) & (distance / spread > limit)
    typical = rows["se"].groupby(groups).transform("median")
    is_wide = np.isinf(rows["se"]) | ((typical > 0) & (rows["se"] > WILD_SE * typical))
    return {"estimate": (distance / spread)[is_far], "se": rows["se"][is_wide]}


def _in_point_mass(estimates: pd.Series, groups: pd.Series) -> pd.Series:
    """Return which estimates lie on a boundary that many share, as a variance of 0 does."""
    is_in_mass = pd.Series(False, estimates.index)
    for end in ("min", "max"):
        is_at_end = estimates == estimates.groupby(groups).transform(end)
        at_end = is_at_end.groupby(groups)
        is_shared = (at_end.transform("mean") > _POINT_MASS) & (at_end.transform("sum") > 1)
        is_in_mass |= is_at_end & is_shared
    return is_in_mass
