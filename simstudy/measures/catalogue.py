"""Which measure a name stands for, and which measures suit a study."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import pandas as pd

from simstudy.errors import InputError, unknown
from simstudy.measures import builtin
from simstudy.measures.custom import own_measures
from simstudy.measures.intervals import check_level
from simstudy.measures.measure import NamedMeasure
from simstudy.measures.precision_gain import PRECISION_GAIN, precision_gain
from simstudy.measures.quantities import of_extra
from simstudy.measures.scores import Sides, applicable, is_score, score_measures, sides_of
from simstudy.measures.source import RowSource
from simstudy.measures.statistics import Mean
from simstudy.showing import Choice
from simstudy.store.columns import EXTRA, RESERVED, free_name
from simstudy.wording import Default

JOINT_COVERAGE = "joint_coverage"  # Asking for it is asking for the estimands to be pooled.


class Catalogue:
    """The measures that can be named before any result is known."""

    def __init__(self, sides: Sides, choice: Choice, parameters: Iterable[str] = ()) -> None:
        check_level(choice.level)
        self.choice, self.custom = choice, own_measures(choice.custom)
        self.scores = self._scores(sides)
        for each in self.custom:
            if each.name in {*RESERVED, *parameters, *sides}:
                raise InputError(
                    f"the summary already has a column {each.name!r}. Rename your measure."
                )
        alphas = builtin.checked_alphas(choice.alpha)
        self._in_summary = builtin.in_summary(choice.level, alphas, bool(choice.pool))
        self._gain = [] if choice.reference is None else [precision_gain(choice.reference)]
        own = [each.name for each in [*self.custom, *self.scores]]
        built_in = [*self._in_summary, *self._gain, *builtin.on_demand(choice.level)]
        # A measure that format 1 lacked yields its name to the user's own.
        self._built_in = {
            each.name: replace(each, name=free_name(each.name, own)) if each.name in own else each
            for each in built_in
        }
        self._known = {
            each.name: each for each in [*self._built_in.values(), *self.scores, *self.custom]
        }

    @property
    def everything(self) -> list[NamedMeasure]:
        """The summary's measures and scores, and those that the options add."""
        standard = [self._built_in[each.name] for each in self._in_summary]
        return [*standard, *self.scores, *self._gain, *self.custom]

    def all_named(self, names: Sequence[str] | str) -> list[NamedMeasure]:
        given = [names] if isinstance(names, str) else names
        return list({each.name: each for name in given for each in self.named(name)}.values())

    def named(self, name: str) -> list[NamedMeasure]:
        """One name may stand for several, as rejection_rate does with several α."""
        if not isinstance(name, str):
            raise InputError(f"a measure is given by its name, not by {name!r}. See `custom`.")
        if name in self._known:
            return [self._known[name]]
        if family := [each for each in self._known.values() if each.family == name]:
            return family
        if (plain := name.rstrip("_")) in self._built_in:  # It has yielded to a parameter.
            return [self._built_in[plain]]
        if name.startswith(EXTRA):
            self._check_extra(name)
            return [NamedMeasure(Mean(of_extra(name)), name=name)]
        if name == PRECISION_GAIN:
            raise InputError(f"{name} needs an estimator to compare with (--reference).")
        raise unknown("measure", name, dict.fromkeys([*self._known, JOINT_COVERAGE]))

    def built_in(self, name: str) -> NamedMeasure:
        return self._built_in[name]

    def _scores(self, sides: Sides) -> list[NamedMeasure]:
        return score_measures(sides)

    def _check_extra(self, name: str) -> None:
        """Only results can show which extras there are."""


class ResultsCatalogue(Catalogue):
    """`chosen` has the rows of the source's summary that are in question."""

    def __init__(self, source: RowSource, chosen: pd.DataFrame, choice: Choice) -> None:
        self._source, self._chosen, self._manifest = source, chosen, source.manifest
        self._plain = chosen[~is_score(chosen, source.manifest)]
        super().__init__(sides_of(source.manifest), choice, source.labelling.names)

    def named(self, name: str) -> list[NamedMeasure]:
        if isinstance(name, Default):
            return self._first_family()
        # A score has the name of one of the summary's measures, if that has no values.
        scores = [each for each in self.scores if each.family == name != each.name]
        if scores and not (name in self._plain and self._plain[name].notna().any()):
            return scores
        return super().named(name)

    def usual(self) -> list[NamedMeasure]:
        """What suits the kind of study: estimation, tests, scores, or several of these."""
        plain = self._plain
        scores = [e for e in self.scores if applicable(self._chosen, e, self._manifest).any()]
        has_p, has_estimates = plain["reps_with_p"].any(), plain["mean_estimate"].notna().any()
        if plain["bias"].notna().any() or not (has_p or has_estimates or scores):
            names = ["rmse", "bias", "coverage", *([JOINT_COVERAGE] if self.choice.pool else [])]
        else:
            names = ["mean_estimate", "emp_se"] if has_estimates and not (scores or has_p) else []
        has_tests = has_p or (names[:1] == ["mean_estimate"] and plain["reps_with_ci"].any())
        tests = [each for each in self._built_in.values() if each.family == "rejection_rate"]
        usual = [*map(self.built_in, names), *(tests if has_tests else []), *scores]
        asked = [*(tests if self.choice.alpha is not None else []), *self._gain, *self.custom]
        return list({each.name: each for each in usual + asked}.values())

    def _first_family(self) -> list[NamedMeasure]:
        first = (usual := self.usual())[0]
        return [each for each in usual if each is first or each.family == first.family != ""]

    def _check_extra(self, name: str) -> None:
        if name not in self._source.reporters:
            raise unknown("extra", name, self._source.reporters)
