"""Decisions, regions, labels, matrices and the kinds of score, from the plugin to the table."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import simstudy as ss
from simstudy.store import failures
from simstudy.store.folder import Folder

INF = np.inf


@ss.design
def normal(rng, mu: float = 0.0):
    return ss.Sample(rng.normal(mu), mu)


def study(design, *estimators, **more):
    return ss.Study(grid={"design": design}, estimators=list(estimators), **{"reps": 60} | more)


def test_decisions_and_regions(run):
    @ss.estimator
    def decides(z, ctx):
        return ss.Estimate(z, se=100.0, reject=abs(z) > 1)

    @ss.estimator
    def pieces(z, ctx):
        return ss.Estimate(region=[] if z > 1 else [(-INF, z - 1), (z, z + 0.5)])

    results = run(study(normal, decides, pieces))
    z, summary = results.replications["estimate"].dropna(), results.summary.set_index("estimator")
    assert summary.loc["decides", "rejection_rate"] == pytest.approx((abs(z) > 1).mean())
    assert summary.loc["pieces", "coverage"] == pytest.approx(z.between(-0.5, 0).mean())
    assert summary.loc["pieces", "failures"] == 0
    assert "own decisions" in " ".join(ss.table(results, measures=["rejection_rate"]).split())


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"p": True}, "reject"),
        ({"p": np.False_}, "reject"),
        ({"region": [(2, 3), (0, 1)]}, "order"),
        ({"region": [(0, 2), (1, 3)]}, "order"),
        ({"region": [(1, 0)]}, "region"),
        ({"reject": 0.3}, "reject"),
    ],
)
def test_mistaken_results_are_refused(run, fields, cause):
    @ss.estimator
    def mistaken(z, ctx):
        return ss.Estimate(z, **fields)

    assert cause in run(study(normal, mistaken, reps=1)).replications["message"][0]


def test_labels_and_their_shares(run):
    @ss.design
    def doses(rng):
        return ss.Sample(rng.normal(0.5), "high")

    @ss.estimator
    def choose(z, ctx):
        return "high" if z > 0 else "low"

    results = run(study(doses, choose))
    right = (results.replications["estimate_label"] == "high").mean()
    frame = results.measures(add=["correct_rate", "shares(estimate)"])
    shares = frame[["correct_rate", "shares(estimate)[high]", "shares(estimate)[low]"]]
    np.testing.assert_allclose(shares.iloc[0], [right, right, 1 - right])
    assert 0.5 < right < 0.9
    assert "correct_rate" in ss.table(results)


def test_matrices_and_every_kind_of_score(run):
    @ss.design
    def vectors(rng):
        return ss.Sample(rng.normal(size=(10, 2)), np.eye(2))

    @ss.estimator
    def covariance(x, ctx):
        return x.T @ x / len(x)

    @ss.score(better="low")
    def norms(result, sample):
        return {"trace": np.trace(result - sample.truth), "corner": result[0, 1]}

    @ss.score
    def if_positive(result, sample):
        return result[0, 1] if result[0, 1] > 0 else None

    @ss.score
    def curve(result, sample):
        return pd.Series(np.diag(result), [0.5, 1.0])

    results = run(study(vectors, covariance, scores=[norms, if_positive, curve]))
    rows = results.replications.pivot(index="rep", columns="estimand", values="estimate")
    summary = results.summary.set_index("estimand")
    assert summary["truth"].dropna().tolist() == [1, 0, 0, 1]
    corner = rows["norms[corner]"]
    assert summary.loc["if_positive", ["reps", "failures"]].tolist() == [(corner > 0).sum(), 0]
    assert summary.loc["if_positive", "if_positive"] == pytest.approx(corner[corner > 0].mean())
    np.testing.assert_allclose(rows["norms[trace]"], rows.filter(like="curve").sum(axis=1) - 2)
    assert len(ss.plot(results, measure="curve", x="estimand").axes) == 1
    spread = results.measures(add=["sd(if_positive)"])["sd(if_positive)"].dropna()
    assert spread.tolist() == pytest.approx([corner[corner > 0].std()])


def test_scores_take_references_own_measures_and_published_figures(run):
    @ss.design
    def graph(rng):
        return ss.Sample(rng.random(), truth={frozenset("ab")})

    @ss.estimator
    def guess(u, ctx, scale: int):
        return [scale * u]

    @ss.score(better="low")
    def loss(result, sample):
        return result[0] * len(sample.truth)

    results = run(study(graph, {"name": guess, "vary": {"scale": [1, 2]}}, scores=[loss]))
    worst = results.replications["estimate"].max()
    assert f"{worst:.3f}" in ss.table(results, custom={"top": lambda rows: rows["estimate"].max()})
    assert "2.000" in ss.table(results, reference="guess[scale=1]")
    pd.DataFrame({"estimator": ["guess[scale=1]", "guess[scale=2]"], "loss": [0.5, 5]}).assign(
        loss_mcse=0.01
    ).to_csv("paper.csv", index=False)
    assert (ss.compare(results, "paper.csv")["z"].abs() > 4).tolist() == [False, True]


def test_solve_finds_an_estimators_boundary():
    @ss.design
    def looks(rng):
        return ss.Sample(rng.normal(size=5).cumsum() / np.sqrt([1, 2, 3, 4, 5]))

    @ss.estimator
    def pocock(z, ctx, boundary: float = 2.0):
        return ss.Estimate(reject=abs(z).max() > boundary)

    aim = {"between": (1.5, 3.5), "target": {"rejection_rate": 0.05}}
    found = ss.solve(study(looks, pocock, reps=200), "boundary", **aim)
    assert found["boundary"][0] == pytest.approx(2.413, rel=0.04)


def test_a_score_is_no_share_for_its_name():
    @ss.estimator
    def same(z, ctx):
        return z

    @ss.score
    def infection_rate(result, sample):
        return result

    aim = {"between": (1.0, 9.0), "target": {"infection_rate": 5}}
    found = ss.solve(study(normal, same, scores=[infection_rate]), "mu", tolerance=0.05, **aim)
    assert found["mu"][0] == pytest.approx(5, rel=0.1)


def test_decisions_and_labels_made_elsewhere():
    z = np.random.default_rng(0).normal(size=50)
    frame = pd.DataFrame({"rep": range(50), "hit": z > 1, "pick": np.where(z > 0, "a", "b")})
    assert ss.summarize(frame, reject="hit").summary["rejection_rate"][0] == (z > 1).mean()
    picks = ss.summarize(frame.assign(true="a"), estimate="pick", truth="true")
    assert picks.measures(add=["correct_rate"])["correct_rate"][0] == (z > 0).mean()
    with pytest.raises(ss.InputError, match="reject"):
        ss.summarize(frame, p_value="hit")
    both = ss.summarize(frame.assign(p=stats.norm.sf(z)), p_value="p")
    assert both.measures(add=["mean(p_value)"])["mean(p_value)"][0] == pytest.approx(
        stats.norm.sf(z).mean()
    )


def test_causes_keep_their_counts_past_the_limit_of_distinct_messages(run, monkeypatch):
    @ss.design
    def uniform(rng):
        return ss.Sample(rng.random(), 0.5)

    @ss.estimator
    def picky(u, ctx):
        raise ValueError("singular" if u < 0.9 else "x" * int(1000 * u))

    results = run(ss.Study(grid={"design": uniform}, estimators=[picky], reps=100))
    monkeypatch.setattr(failures, "_MAX_CAUSES", 3)
    counts = [(cause.message, cause.count) for cause in failures.causes(Folder(results.path))]
    singular = results.replications["message"].str.contains("singular").sum()
    assert "singular" in counts[0][0]
    assert counts[0][1] == singular
    assert dict(counts)["other messages"] == 100 - singular - 2


def test_a_score_hides_no_failure(run):
    @ss.design
    def three(rng):
        return ss.Sample(rng.normal(size=3), truth=np.zeros(3))

    @ss.estimator
    def positive(y, ctx):
        return y if y[0] > 0 else y[1:]

    @ss.score
    def largest(result, sample):
        return result.max()

    def failure_rate(scores):
        study = ss.Study(grid={"design": three}, estimators=[positive], scores=scores, reps=30)
        return run(study, f"with-{len(scores)}").measures(pool=True)["failure_rate"][0]

    assert failure_rate([largest]) == failure_rate([]) > 0
