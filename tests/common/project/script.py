import sys

import simstudy as ss


@ss.design
def own_normal(rng, n: int):
    return ss.Sample(rng.normal(0.3, 1, n), truth=0.3)


@ss.estimator
def trimmed(y, ctx, cut: int):
    kept = sorted(y)[cut:-cut]
    return ss.Estimate(sum(kept) / len(kept), se=0.3, extras={"converged": y[cut] < 0.9})


if __name__ == "__main__":
    estimators = [{"name": trimmed, "vary": {"cut": [1, 2]}}]
    study = ss.Study(grid={"design": own_normal, "n": [8, 16]}, estimators=estimators, reps=40)
    ss.run(study, sys.argv[1], workers=1, shard=sys.argv[2] if sys.argv[2:] else None)
