"""Which measure a name stands for, and which measures suit a study."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace

import pandas as pd

from simstudy.measures import builtin, expressions
from simstudy.measures.adjusted_power import ADJUSTED_POWER, adjusted_powers, nulls_of
from simstudy.measures.custom import custom_measures
from simstudy.measures.expressions import Variable
from simstudy.measures.extras import is_extra
from simstudy.measures.filtering import evaluation_of
from simstudy.measures.kinds import is_score
from simstudy.measures.measure import NamedMeasure
from simstudy.measures.options import Query
from simstudy.measures.precision_gain import PRECISION_GAIN, precision_gain
from simstudy.measures.quantities import Quantity, Replications, of_extra
from simstudy.measures.scores import Sides, applicable, score_measures, sides_of
from simstudy.measures.source import RowSource
from simstudy.measures.statistics import Mean
from simstudy.store.columns import EXTRA, RESERVED, SAMPLE, free_name
from simstudy.util.errors import InputError, unknown
from simstudy.util.wording import Default

JOINT_COVERAGE = "joint_coverage"
_SYNONYMS = {
    "'rejection_rate'": "power size level type1 type_1_error type_i_error type1_error reject",
    "'emp_se', the standard deviation of the estimates": "variance var sd std empse ese",
    "'emp_se', or 'model_se' for the reported standard errors": "se standard_error",
    "'ci_width'": "width length ci_length interval_width interval_length",
    "'coverage'": "cover covg cp ecr",
    "'mean_estimate'": "mean estimate",
    "'median_bias', or 'median(estimate)'": "median",
    "'seconds'": "time runtime",
    "'failure_rate'": "failures failed convergence nonconvergence",
    "'correct_rate'": "accuracy",
    "'precision_gain_pct', with a reference": "efficiency relative_efficiency relprec",
}
_SUGGESTIONS = {
    name: suggestion for suggestion, names in _SYNONYMS.items() for name in names.split()
}


class Catalogue:
    """The measures that can be named before any result is known."""

    def __init__(self, sides: Sides, query: Query, parameters: Iterable[str] = ()) -> None:
        options = builtin.MeasureOptions.of(query)
        self.query = query
        self.custom = custom_measures(query.custom)
        self.scores = self._scores(sides)
        for measure in self.custom:
            if measure.name in {*RESERVED, *parameters, *sides}:
                raise InputError(
                    f"the summary already has a column {measure.name!r}. Rename your measure."
                )
        self._in_summary = builtin.in_summary(options)
        reference = query.reference
        null_cells = query.null_cells
        self._gain = [] if reference is None else [precision_gain(reference, options.empirical_se)]
        self._powers = [] if null_cells is None else adjusted_powers(null_cells, options)
        users_names = [measure.name for measure in [*self.custom, *self.scores]]
        built_in = [*self._in_summary, *self._gain, *self._powers, *builtin.on_demand(query.level)]
        # A built-in measure is renamed if one of the user's has its name.
        self._built_in = {
            measure.name: replace(measure, name=free_name(measure.name, users_names))
            if measure.name in users_names
            else measure
            for measure in built_in
        }
        self._known = {
            measure.name: measure
            for measure in [*self._built_in.values(), *self.scores, *self.custom]
        }

    @property
    def everything(self) -> list[NamedMeasure]:
        """The summary's measures and scores, and those that the options add."""
        standard = [self._built_in[measure.name] for measure in self._in_summary]
        return [*standard, *self.scores, *self._asked_by_options]

    @property
    def _asked_by_options(self) -> list[NamedMeasure]:
        return [
            *(self._built_in[measure.name] for measure in self._gain + self._powers),
            *self.custom,
        ]

    def all_named(self, names: Sequence[str] | str) -> list[NamedMeasure]:
        given = [names] if isinstance(names, str) else names
        return list(
            {measure.name: measure for name in given for measure in self.named(name)}.values()
        )

    def named(self, name: str) -> list[NamedMeasure]:
        """Return the measures that a name stands for: several for rejection_rate with several α."""
        if not isinstance(name, str):
            raise InputError(f"a measure is given by its name, not by {name!r}. See `custom`.")
        if name in self._known:
            return [self._known[name]]
        if family := [
            measure
            for measure in self._known.values()
            if measure.family == name or measure.score_rows == (name,)
        ]:
            return family
        if element := self._score_with_key(name):
            return [element]
        # A measure takes a trailing underscore if a parameter has its name.
        if (plain := name.rstrip("_")) in self._built_in:
            return [self._built_in[plain]]
        if is_extra(name):
            return [NamedMeasure(Mean(self._of_extra(name)), name=name)]
        if call := expressions.expression_in(name):
            calls = map(call.of, self._members(call.variable))
            return [measure for member in calls for measure in self._of_expression(member)]
        raise self._unknown_measure(name)

    def _unknown_measure(self, name: str) -> InputError:
        """Return the error for a name that is no measure, with what the user may have meant."""
        if name.rstrip("_") == ADJUSTED_POWER:
            return InputError(
                f"{name} needs the cells in which the null holds, as in "
                'null_cells={"beta": 0} (--null-cells).'
            )
        if name == PRECISION_GAIN:
            return InputError(f"{name} needs an estimator to compare with (--reference).")
        if suggestion := _SUGGESTIONS.get(name.lower().replace(" ", "_").replace("-", "_")):
            return InputError(f"unknown measure {name!r}. Did you mean {suggestion}?")
        return unknown(
            "measure", name, dict.fromkeys([*self._known, JOINT_COVERAGE, ADJUSTED_POWER])
        )

    def _of_expression(self, call: expressions.Expression) -> list[NamedMeasure]:
        variable = self.variable(call.variable)
        if call.function == "quartiles":
            return expressions.quartiles_of(call, variable)
        if call.function != "shares":
            return [expressions.measure_of(call, variable)]
        values = [call.value] if call.value else self._values_of(variable)
        return expressions.shares_of(call, variable, values)

    def variable(self, name: str) -> Variable:
        """Return the quantity with this name. A score overrides a built-in quantity."""
        for score in self.scores:
            if name in (score.name, score.title, *score.score_rows):
                quantity = score.statistic.quantities[0]
                return Variable(name, quantity, score.better, score.score_rows, score.ideal)
        if name in expressions.VARIABLES:
            return expressions.VARIABLES[name]
        if element := self._score_with_key(name):
            return self.variable(element.name)
        if is_extra(name):
            return Variable(name, self._of_extra(name))
        raise unknown(
            "quantity",
            name,
            [
                *expressions.VARIABLES,
                *(score.title for score in self.scores),
                f"{EXTRA}…",
                f"{SAMPLE}…",
            ],
        )

    def _score_with_key(self, key: str) -> NamedMeasure | None:
        """Return the one value of a score that has this key, so that a stands for rank[a]."""
        matching = [score for score in self.scores if score.name == f"{score.family}[{key}]"]
        return matching[0] if len(matching) == 1 else None

    def _members(self, name: str) -> list[str]:
        """Return the values of the score with this name, such as rank[a]; or else the name."""
        values = [score for score in self.scores if score.family == name]
        is_whole = any(score.title == name for score in values)
        return [score.name for score in values] if values and not is_whole else [name]

    def built_in(self, name: str) -> NamedMeasure:
        return self._built_in[name]

    def _scores(self, sides: Sides) -> list[NamedMeasure]:
        return score_measures(sides)

    def _of_extra(self, name: str) -> Quantity:
        """Accept any name, since only results can show which extras there are."""
        return of_extra(name)

    def _values_of(self, variable: Variable) -> list[str]:
        """Return one stand-in, since only results can show the values."""
        return ["…"]


class ResultsCatalogue(Catalogue):
    """The measures that can be named for `chosen`, which has rows of the source's summary."""

    def __init__(self, source: RowSource, chosen: pd.DataFrame, query: Query) -> None:
        self._source = source
        self._chosen = chosen
        self._plain = chosen[~is_score(chosen)]
        super().__init__(sides_of(source.manifest), query, source.labelling.names)
        if query.null_cells is not None and not nulls_of(source, query.null_cells).keys() & set(
            chosen["cell_id"]
        ):
            raise InputError("null_cells matches none of the chosen cells.")

    def named(self, name: str) -> list[NamedMeasure]:
        if isinstance(name, Default):
            return self._first_family()
        # A score has the name of one of the summary's measures, if that has no values.
        scores = [score for score in self.scores if score.title == name != score.name]
        if scores and not (name in self._plain and self._plain[name].notna().any()):
            return scores
        return super().named(name)

    def usual(self) -> list[NamedMeasure]:
        """Return what suits the kind of study: estimation, tests, scores, or several of these."""
        plain = self._plain
        scores = [score for score in self.scores if applicable(self._chosen, score).any()]
        has_p = plain["reps_with_p"].any()
        has_estimates = plain["mean_estimate"].notna().any()
        others = self._without_estimates()
        if plain["bias"].notna().any() or not (has_p or has_estimates or scores or others):
            names = ["rmse", "bias", "coverage", *([JOINT_COVERAGE] if self.query.pool else [])]
        else:
            names = ["mean_estimate", "emp_se"] if has_estimates and not (scores or has_p) else []
        has_tests = has_p or (names[:1] == ["mean_estimate"] and plain["reps_with_ci"].any())
        tests = [
            measure for measure in self._built_in.values() if measure.family == "rejection_rate"
        ]
        usual = [*map(self.built_in, names), *others, *(tests if has_tests else []), *scores]
        asked = [*(tests if self.query.alpha is not None else []), *self._asked_by_options]
        return list({measure.name: measure for measure in usual + asked}.values())

    def _scores(self, sides: Sides) -> list[NamedMeasure]:
        return self._source.scores

    def _without_estimates(self) -> list[NamedMeasure]:
        """Return the measures of confidence sets that come with no estimate, and of labels."""
        bare = self._plain[self._plain["mean_estimate"].isna() & (self._plain["reps"] > 0)]
        measures = [self.built_in("coverage")] if bare["coverage"].notna().any() else []
        if bare["reps_with_ci"].any() and not measures:
            measures = [
                measure for measure in self._built_in.values() if measure.family == "rejection_rate"
            ]
        if len(bare) and set(bare["estimator"]) & self._source.estimators_with("estimate_label"):
            if self._source.estimators_with("truth_label"):
                return [*measures, self.built_in("correct_rate")]
            with suppress(InputError):  # There may be too many labels to show.
                measures += [] if self.scores else self.named("shares(estimate)")
        return measures

    def _values_of(self, variable: Variable) -> list[str]:
        chosen = (
            self._chosen[self._chosen["estimand"].isin(variable.score_rows)]
            if variable.score_rows
            else self._plain
        )
        chosen = self._chosen if chosen.empty else chosen
        values: set[str] = set()
        for rows in evaluation_of(self._source, chosen, self.query).blocks(
            variable.quantity.uses_extras
        ):
            values.update(expressions.categories(variable, Replications(rows, self.query.level))[1])
        if len(values) > expressions.MAX_SHARES:
            raise expressions.too_many_values(variable)
        if not values:
            raise InputError(f"no chosen result has a value of {variable.name}.")
        return expressions.in_order(values)

    def _first_family(self) -> list[NamedMeasure]:
        first = (usual := self.usual())[0]
        return [
            measure
            for measure in usual
            if measure is first
            or (measure.family == first.family != "" and not first.is_user_defined)
        ]

    def _of_extra(self, name: str) -> Quantity:
        if name not in self._source.extras:
            raise unknown("extra", name, self._source.extras)
        return of_extra(self._source.extras[name].column)
