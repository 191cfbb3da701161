"""The built-in measures. A new one is one more entry here."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, Self, get_args

import numpy as np

from simstudy.measures import quantities as q
from simstudy.measures.intervals import check_level
from simstudy.measures.measure import NamedMeasure
from simstudy.measures.options import Alternative, Query
from simstudy.measures.spread import EmpiricalSe, ErrorOfSe, NormalEmpiricalSe
from simstudy.measures.statistics import CompleteMean, Mean, Median, Rate, RootMean, Statistic
from simstudy.plugins.api import Better
from simstudy.util.errors import InputError, unknown


def checked_alphas(alpha: float | Sequence[float] | None) -> tuple[float, ...]:
    given = [] if alpha is None else list(np.ravel(np.array(alpha, object)))
    if not all(isinstance(level, Real) and 0 < float(level) < 1 for level in given):
        raise InputError(f"alpha = {alpha!r}; give numbers between 0 and 1, such as [0.01, 0.05].")
    return tuple(dict.fromkeys(map(float, given)))


@dataclass(frozen=True, kw_only=True)
class MeasureOptions:
    """The options that say how the built-in measures are defined."""

    level: float = 0.95
    alphas: tuple[float, ...] = ()
    alternative: Alternative = "two-sided"
    normal_theory: bool = False
    pool: bool = False

    @classmethod
    def of(cls, query: Query, **more: Any) -> Self:
        """Take these options from a query, and check them."""
        check_level(query.level)
        if query.alternative not in get_args(Alternative):
            raise unknown("alternative", query.alternative, get_args(Alternative))
        return cls(
            level=query.level,
            alphas=checked_alphas(query.alpha),
            alternative=query.alternative,
            normal_theory=bool(query.normal_theory),
            pool=bool(query.pool),
            **more,
        )

    @property
    def sizes(self) -> tuple[float, ...]:
        """The levels of the tests."""
        return self.alphas or (round(1 - self.level, 12),)

    @property
    def empirical_se(self) -> Statistic:
        return NormalEmpiricalSe() if self.normal_theory else EmpiricalSe()


def in_summary(options: MeasureOptions) -> list[NamedMeasure]:
    """Return the summary's measures in the order of its columns, to which nothing may be added."""
    covering: dict[str, Any] = {"better": "high", "ideal": options.level, "is_share": True}
    measures = [
        _entry("bias", "bias", Mean(q.ERROR), r"E(\hat\theta - \theta)", ideal=0.0),
        _entry(
            "rel_bias",
            "relative bias",
            CompleteMean(q.ERROR, q.RELATIVE_ERROR),
            r"E\{(\hat\theta - \theta)/\theta\}",
            ideal=0.0,
            is_share=True,
        ),
        _entry(
            "emp_se",
            "empirical SE",
            options.empirical_se,
            r"\mathrm{sd}(\hat\theta - \theta)",
            "low",
        ),
        _entry("mse", "MSE", Mean(q.SQUARED_ERROR), r"E(\hat\theta - \theta)^2", "low"),
        _entry(
            "rmse", "RMSE", RootMean(q.SQUARED_ERROR), r"\sqrt{E(\hat\theta - \theta)^2}", "low"
        ),
        _entry(
            "model_se",
            "model SE",
            RootMean(q.VARIANCE),
            r"\sqrt{E(\mathrm{se}^2)}",
            "low",
            has_best=False,
        ),
        _entry(
            "model_se_error_pct",
            "error of model SE (%)",
            ErrorOfSe(options.empirical_se),
            r"100\{\sqrt{E(\mathrm{se}^2)}/\mathrm{sd}(\hat\theta - \theta) - 1\}",
            ideal=0.0,
            decimals=1,
        ),
        _entry(
            "coverage", "coverage", Rate(q.COVERED), r"P(\theta \in C)", short="covg", **covering
        ),
        _entry(
            "be_coverage",
            "bias-eliminated coverage",
            Rate(q.CENTRE_COVERED),
            r"P\{\theta + E(\hat\theta - \theta) \in C\}",
            **covering,
        ),
        _entry("ci_width", "interval width", Mean(q.WIDTH), r"E(\mathrm{length\ of\ } C)", "low"),
        *_rejection_rates(options),
        _entry(
            "failure_rate",
            "failure rate",
            Rate(q.FAILED),
            r"P(\mathrm{failure})",
            "low",
            is_share=True,
        ),
        _entry(
            "seconds", "seconds", Mean(q.SECONDS), r"E(\mathrm{seconds})", "low", has_best=False
        ),
        _entry("mean_estimate", "mean estimate", Mean(q.ESTIMATE), r"E(\hat\theta)"),
        _entry(
            "median_bias",
            "median bias",
            Median(q.ERROR),
            r"\mathrm{median}(\hat\theta - \theta)",
            ideal=0.0,
        ),
        _entry(
            "mae", "mean absolute error", Mean(q.ABSOLUTE_ERROR), r"E|\hat\theta - \theta|", "low"
        ),
        _entry(
            "mad",
            "median absolute error",
            Median(q.ABSOLUTE_ERROR),
            r"\mathrm{median}|\hat\theta - \theta|",
            "low",
        ),
    ]
    if options.pool:
        measures.append(
            _entry(
                "joint_coverage",
                "joint coverage",
                Rate(q.ALL_COVERED),
                r"P(\theta_j \in C_j \mathrm{\ for\ all\ } j)",
                short="joint_covg",
                **covering,
            )
        )
    return [replace(measure, is_in_summary=True) for measure in measures]


def on_demand(level: float) -> list[NamedMeasure]:
    """Return the measures that are computed only when they are asked for."""
    tail: dict[str, Any] = {"ideal": round((1 - level) / 2, 12), "is_share": True}
    return [
        _entry("truth", "truth", Mean(q.TRUTH), r"E(\theta)"),
        _entry("miss_low", "misses below", Rate(q.BELOW), r"P(\max C < \theta)", "low", **tail),
        _entry("miss_high", "misses above", Rate(q.ABOVE), r"P(\min C > \theta)", "low", **tail),
        _entry(
            "correct_rate",
            "share correct",
            Rate(q.CORRECT),
            r"P(\hat\theta = \theta)",
            "high",
            is_share=True,
        ),
    ]


def _rejection_rates(options: MeasureOptions) -> list[NamedMeasure]:
    """Return a rejection rate for each level of the tests.

    More rejections are better only where the null is false, so no estimator is marked the best.
    """
    alphas = options.alphas
    levels: Sequence[float | None] = alphas or [None]
    return [
        _entry(
            "rejection_rate" + (f"_{alpha:g}" if len(alphas) > 1 else ""),
            "rejection rate" + (f" at {alpha:g}" if len(alphas) > 1 else ""),
            Rate(q.rejected(alpha, options.alternative)),
            r"P(\mathrm{reject})",
            "high",
            ideal=options.sizes[0] if alpha is None else alpha,
            is_share=True,
            has_best=False,
            family="rejection_rate",
        )
        for alpha in levels
    ]


def _entry(
    name: str,
    label: str,
    statistic: Statistic,
    formula: str,
    better: Better | None = None,
    **more: Any,
) -> NamedMeasure:
    return NamedMeasure(statistic, better, name=name, label=label, formula=formula, **more)
