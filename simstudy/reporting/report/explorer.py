"""The figures that the report's controls work on, as JSON data."""

import base64
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from simstudy.measures import remarks
from simstudy.measures.adjusted_power import ADJUSTED_POWER
from simstudy.measures.combining import with_detected_sharing
from simstudy.measures.measure import NamedMeasure
from simstudy.measures.options import listed_names
from simstudy.measures.where import NO_VALUE, escaped
from simstudy.reporting.colours import PALETTE
from simstudy.reporting.display import Text
from simstudy.reporting.notes import displayed
from simstudy.reporting.options import ReportRequest
from simstudy.reporting.overview.findings import Findings
from simstudy.reporting.overview.losses import Loss
from simstudy.reporting.plots.curves import is_geometric
from simstudy.reporting.plots.page_fit import by_importance
from simstudy.reporting.report.commands import fallback_flag, flags_of, has_commands
from simstudy.reporting.report.samples import sampled_replications
from simstudy.reporting.selection import Selection, failures_column, reps_column
from simstudy.store.failures import main_causes
from simstudy.util.errors import InputError

MAX_ROWS = 200_000
_MOST_UNPOOLED = 20_000
_CURVE_POINTS = 5  # More numbered estimands than this are taken for the points of a curve.
_FEW_PANELS = 6
_LONGEST_MESSAGE = 300
FOLDER = Path("DIR")  # This stands for the results folder, which the reader has elsewhere.


def selection_to_explore(request: ReportRequest, usual: Selection, findings: Findings) -> Selection:
    """Return the selection to explore, which also has the measure of each region of loss.

    Estimands with names of their own, as along a curve, are not pooled unless they are very many.
    """
    chosen = usual.evaluation.chosen
    names = listed_names(request.measures)
    are_places = set(chosen["estimand"]).issuperset(map(str, range(usual.estimand_count)))
    is_pooled = usual.request.pool
    if request.pool is None and not are_places and len(chosen) <= _MOST_UNPOOLED:
        is_pooled = False
    offered = [measure.name for measure in _measures(usual)]
    needed = dict.fromkeys(_measure_of(loss).name for loss in findings.losses)
    lacking = [name for name in needed if name not in offered]
    names = [*offered, *lacking] if lacking else names
    selection = usual
    if lacking or is_pooled != usual.request.pool:
        selection = Selection(replace(request, pool=is_pooled), names)
    if len(selection.summary) > MAX_ROWS:
        raise InputError(
            f"a report takes at most {MAX_ROWS:,} combinations of cell, estimand and estimator, "
            f"and these are {len(selection.summary):,}. Choose some with where, or use pool."
        )
    return selection


def explorer_data(
    selection: Selection, findings: Findings, labels: Mapping[Any, str] | None
) -> dict[str, Any]:
    """Return all the data that the page's scripts read."""
    summary = selection.summary
    factors = list(_factors(selection))
    measures = [_measure(selection, measure) for measure in _measures(selection)]
    places = {label: place for place, label in enumerate(selection.labels)}
    return {
        "factors": factors,
        "estimators": list(_estimators(selection)),
        "varied": [_factor(selection, name, levels) for name, levels in selection.varied.items()],
        "measures": measures,
        "scenario": summary["_scenario"].tolist(),
        "estimator": summary["estimator"].map(places).tolist(),
        "reps": summary["reps"].tolist(),
        "failures": summary["failures"].tolist(),
        "draws": _draws(selection),
        "canAverage": not selection.computed.grouping,
        "start": _start(selection, factors),
        "regions": list(_regions(selection, findings, factors)),
        "hasChosenEstimators": bool(selection.request.estimators),
        "canChooseEstimators": not _depends_on_all(selection),
        "hasCommands": has_commands(selection),
        "notes": _notes(selection),
        "cells": _cell_counts(selection),
        "causes": _causes(selection),
        "flags": flags_of(selection, labels),
        "samples": {
            name: _packed(array, "<f4") for name, array in sampled_replications(selection).items()
        },
    }


def _depends_on_all(selection: Selection) -> bool:
    """Return whether the figures would change if an estimator were left out."""
    request = selection.request
    return request.common or request.combine == "rank" or selection.computed.is_against_best


def _notes(selection: Selection) -> dict[str, str]:
    """Return what holds of every view, and the counts of the whole report."""
    basis = selection.basis
    kept = selection.where.keys() - selection.basis.unfiltered.keys()
    fixed = (
        selection.display.setting(name, text)
        for name, text in selection.fixed.items()
        if name in kept
    )
    general = [
        *remarks.on_running(basis),
        *remarks.on_combining(basis.computed),
        *remarks.on_setups(basis),
    ]
    counts = [remark for remark in remarks.caveats(basis, False) if remark not in general]
    return {
        "fixed": str(Text.joined(", ", fixed)),
        "general": str(Text.joined(" ", displayed(selection, general))),
        "counts": str(Text.joined(" ", displayed(selection, counts))),
    }


def _cell_counts(selection: Selection) -> list[int] | None:
    """Return the number of cells behind each row, if the report itself has combined some."""
    if not selection.computed.grouping:
        return None
    return selection.summary[selection.computed.cells_column].fillna(0).astype(int).tolist()


def _causes(selection: Selection) -> dict[int, dict[str, Any]]:
    """Return the most frequent stored cause for each row of the summary that has failures."""
    folder = selection.source.folder
    summary = selection.summary
    calls = selection.basis.calls
    if not folder or selection.computed.grouping or not calls["failed"].any():
        return {}
    causes = main_causes(folder, selection.evaluation.includes)
    units = enumerate(zip(summary["cell_id"], summary["estimator"], strict=True))
    can_replay = not selection.manifest.is_from_elsewhere
    return {
        row: {
            "count": cause.count,
            "message": cause.message[:_LONGEST_MESSAGE],
            "command": cause.replay_command(FOLDER) if can_replay else "",
        }
        for row, unit in units
        if (cause := causes.get(unit))
    }


def _packed(values: Any, kind: str = "<f8") -> str:
    """Encode numbers in base64, since JSON has no NaN or infinity and would take twice the room."""
    with np.errstate(over="ignore"):
        return base64.b64encode(np.asarray(values, float).astype(kind).tobytes()).decode()


def _factors(selection: Selection) -> Iterator[dict[str, Any]]:
    return (_factor(selection, name, selection.levels[name]) for name in selection.factors)


def _factor(selection: Selection, name: str, texts: pd.Series) -> dict[str, Any]:
    """Describe a factor. `codes` has the place of each row's level, or −1 if it has none.

    For a parameter of the designs, having none is the last level.
    """
    levels = [text for text in texts.unique() if text]
    numbers = pd.to_numeric(pd.Series(levels, dtype=object), errors="coerce").astype(float)
    if is_numeric := bool(np.isfinite(numbers).all()):
        levels = [levels[at] for at in np.argsort(numbers)]
    display = selection.display
    is_parameter = name in selection.factors and name != "estimand"
    lacking = [NO_VALUE] * (is_parameter and bool((texts == "").any()))
    return {
        "name": name,
        "label": str(display.name(name)),
        "isNumeric": is_numeric,
        "isLog": is_numeric and name != "estimand" and is_geometric(numbers),
        "noValue": len(levels) if lacking else -1,
        "levels": [*map(escaped, levels), *lacking],
        "labels": [*(str(display.level(name, level)) for level in levels), *lacking],
        "settings": [
            *(str(display.setting(name, level)) for level in levels),
            *[""] * len(lacking),
        ],
        "codes": pd.Index([*levels, *[""] * len(lacking)], dtype=object)
        .get_indexer(texts)
        .tolist(),
    }


def _estimators(selection: Selection) -> Iterator[dict[str, Any]]:
    known = list(selection.manifest.estimators)
    for label in selection.labels:
        yield {
            "name": label,
            "label": str(selection.estimator_name(label)),
            "colour": PALETTE[known.index(label) % len(PALETTE)],
            "flag": fallback_flag(selection, label),
            "isNeeded": label in (selection.request.rival, selection.request.reference),
            "families": [
                str(selection.estimator_name(label, [parameter])) for parameter in selection.varied
            ],
        }


def _measures(selection: Selection) -> list[NamedMeasure]:
    """Return the measures that the reader can choose from."""
    more = [] if selection.is_named else selection.catalogue.everything
    known = {measure.name: measure for measure in [*selection.measures, *more]} | {
        measure.name: measure for measure in selection.measures
    }
    summary = selection.summary
    with_values = [
        measure
        for measure in known.values()
        if measure.name in summary and summary[measure.name].notna().any()
    ]
    return with_values or selection.measures


def _measure(selection: Selection, measure: NamedMeasure) -> dict[str, Any]:
    """Describe a measure for the page's scripts, with its figures."""
    summary = selection.summary
    request = selection.request
    label = str(selection.measure_text(measure))
    ideal = measure.ideal
    if request.rival is not None:
        sign, ideal = ("÷", 1.0) if request.ratio_to is not None else ("−", 0.0)
        label += f" {sign} {selection.display.name(request.rival)}"
    entry = {
        "name": measure.name,
        "label": label,
        "ideal": None if request.combine == "rank" else ideal,
        "score": measure.name if measure.score_rows else "",
        "isTest": measure.is_test,
        "worse": _worse_side(measure, selection),
        # Adjusted powers share the error of their null cell.
        "sharesErrors": measure.family == ADJUSTED_POWER,
        "hasFlag": measure.name not in (request.custom or ()),
        "value": _packed(summary[measure.name]),
        "mcse": _packed(summary[measure.mcse]),
    }
    for name, column in (("reps", reps_column(measure)), ("failures", failures_column(measure))):
        if column in summary:
            entry[name] = summary[column].fillna(0).astype(int).tolist()
    return entry


def _worse_side(measure: NamedMeasure, selection: Selection) -> int:
    """Return 1 if more is worse, −1 if less is, and 0 if it is worse to be far from the ideal."""
    if selection.request.combine == "rank":
        return 1
    if measure.best_value is not None or measure.better is None:
        return 0
    return 1 if measure.better == "low" else -1


def _draws(selection: Selection) -> list[int]:
    """Return a number for each scenario, which is equal where the random numbers are."""
    cells = selection.summary.groupby("_scenario")["cell_id"].first()
    manifest = selection.manifest
    if selection.evaluation.has_simulated_truths:  # Cells may share the error of one truth.
        return [0] * len(cells)
    if manifest.is_from_elsewhere and manifest.study.is_paired:
        figures = [
            outcome.figures for outcome in selection.computed.outcomes(selection.measures[0])
        ]
        if with_detected_sharing(figures) is not figures:
            return [0] * len(cells)
    return pd.factorize(cells.map(selection.evaluation.draws))[0].tolist()


def _start(selection: Selection, factors: list[dict[str, Any]]) -> dict[str, Any]:
    """Choose the first view: what matters most goes along x, and what matters next gets panels."""
    by_name = {factor["name"]: factor for factor in factors}
    names = by_importance(selection)
    estimand = by_name.get("estimand")
    numeric = [name for name in names if by_name[name]["isNumeric"]]
    # Values that belong to different designs do not make one curve.
    counts = selection.levels.groupby("design").nunique().max().clip(upper=3)
    x = max(
        numeric, key=lambda name: (by_name[name]["noValue"] < 0, counts.get(name, 0)), default=None
    )
    if estimand and estimand["isNumeric"] and len(estimand["levels"]) > _CURVE_POINTS:
        x = "estimand"
    x = next((name for name, levels in selection.varied.items() if levels.nunique() > 3), x)
    x = x or next(iter([*names, *by_name]), None)
    panels: list[str] = []
    for name in names:
        if name != x and len(selection.levels[[*panels, name]].drop_duplicates()) <= _FEW_PANELS:
            panels.append(name)
    return {"x": x, "panels": panels}


def _regions(
    selection: Selection, findings: Findings, factors: list[dict[str, Any]]
) -> Iterator[dict[str, Any] | None]:
    """Yield the view of each region of loss, or None where the page cannot show it."""
    cells = selection.summary.groupby("_scenario")["cell_id"].first()
    for loss in findings.losses:
        # Combined cells, or a rate that is set against a rival's, would contradict the region.
        if selection.computed.grouping or (selection.request.rival and loss.measure):
            yield None
            continue
        matrix = loss.comparison.matrix
        is_inside = cells.isin(np.array(matrix.cells)[loss.region.inside]).to_numpy()
        levels = {
            factor["name"]: np.unique(np.array(factor["codes"])[is_inside]).tolist()
            for factor in factors
            if factor["name"] in loss.region.where
        }
        yield {"levels": levels, "estimand": matrix.estimand, "measure": _measure_of(loss).name}


def _measure_of(loss: Loss) -> NamedMeasure:
    rates = {calibration.name: calibration.matrix for calibration in loss.comparison.calibrations}
    return rates.get(loss.measure, loss.comparison.matrix).measure
