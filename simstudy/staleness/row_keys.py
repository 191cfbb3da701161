"""The keys that stored rows take under today's study, and why the rest are stale."""

from collections.abc import Collection, Mapping

from simstudy.store.manifest import Manifest
from simstudy.store.parts import Key
from simstudy.store.records import EstimatorRecord, Provenance, digest_of
from simstudy.util.wording import in_brackets, listed

_NEW_DRAWS = "same_draws_across changed, and with it the random numbers"


def relabelled(key: Key, manifest: Manifest) -> Key:
    """Give a key the label that the study now has for the same estimator and parameters."""
    was = Provenance.parse(key.fingerprint)
    record = manifest.estimators.get(key.estimator)
    if record and record.settings == was.settings:
        return key
    label = manifest.label_with(was.settings, was.estimator_inputs)
    return key._replace(estimator=label or key.estimator)


def without_dropped_scores(key: Key, manifest: Manifest) -> Key:
    """Return the key less the scores that the study no longer has."""
    if not manifest.knows(key):
        return key
    was = Provenance.parse(key.fingerprint)
    now = manifest.provenance(key.cell, key.estimator)
    kept = {name: digest for name, digest in was.by_score.items() if name in now.by_score}
    return key._replace(fingerprint=str(was.with_scores(kept)))


def presumed(key: Key, manifest: Manifest) -> Key:
    """Return the key that rows with outdated fingerprints take if they come out the same."""
    return accepted(key, manifest, manifest.plugins)


def accepted(key: Key, manifest: Manifest, plugins: Collection[str]) -> Key:
    """Return the key that rows take once the edits to these plugins are called harmless."""
    key = without_dropped_scores(key, manifest)
    if not plugins or not manifest.knows(key):
        return key
    was = Provenance.parse(key.fingerprint)
    now = manifest.provenance(key.cell, key.estimator)
    design, estimator = manifest.plugin_keys(key.cell, key.estimator)
    accepted_plugins = {
        digest_of(plugin.removeprefix("score "))
        for plugin in plugins
        if plugin.startswith("score ")
    }
    was = was.with_scores(
        {k: now.by_score[k] if k in accepted_plugins else v for k, v in was.by_score.items()}
    )
    if design in plugins:
        was = was.with_design_of(now)
    if estimator in plugins:
        was = was.with_estimator_of(now)
        record = manifest.estimators[key.estimator]
        if record.previous and record.previous.settings == was.settings and record.extends_previous:
            was = was._replace(settings=now.settings)
    return key._replace(fingerprint=str(was))


def lacks_only_scores(key: Key, manifest: Manifest) -> bool:
    """Return whether these rows would be fresh, were it not for a new or an edited score."""
    was = Provenance.parse(key.fingerprint)
    now = manifest.provenance(key.cell, key.estimator)
    return was.with_scores(now.by_score) == now


def edited_plugins(key: Key, manifest: Manifest) -> list[str]:
    """Return the plugins on whose account these rows are stale."""
    was = Provenance.parse(key.fingerprint)
    now = manifest.provenance(key.cell, key.estimator)
    design, estimator = manifest.plugin_keys(key.cell, key.estimator)
    differs = {
        design: was.with_design_of(now) != was or was.draws != now.draws,
        estimator: was.with_estimator_of(now) != was or was.settings != now.settings,
    }
    for name in manifest.estimators[key.estimator].scores:
        differs[f"score {name}"] = (
            was.by_score.get(digest_of(name)) != now.by_score[digest_of(name)]
        )
    return [plugin for plugin, edited in differs.items() if edited]


def why_stale(key: Key, manifest: Manifest, old: Manifest) -> str:
    was = Provenance.parse(key.fingerprint)
    now = manifest.provenance(key.cell, key.estimator)
    label = key.estimator
    (design, estimator) = manifest.plugin_keys(key.cell, key.estimator)
    if was.settings != now.settings:
        return _other_settings(label, old.estimators.get(label), manifest.estimators[label])
    reasons = [_NEW_DRAWS] if was.draws != now.draws else []
    if was.design != now.design:
        reasons.append(_edited(design, manifest, old))
    elif was.design_inputs != now.design_inputs:
        before = old.cells.get(key.cell, manifest.cells[key.cell]).inputs
        reasons.append(_input_changed(design, before, manifest.cells[key.cell].inputs))
    if was.estimator != now.estimator:
        reasons.append(_edited(estimator, manifest, old))
    elif was.estimator_inputs != now.estimator_inputs:
        before = old.estimators.get(label, manifest.estimators[label]).inputs
        reasons.append(_input_changed(estimator, before, manifest.estimators[label].inputs))
    for name in manifest.estimators[label].scores:
        if digest_of(name) not in was.by_score:
            reasons.append(f"score {name} is new")
        elif was.by_score[digest_of(name)] != now.by_score[digest_of(name)]:
            reasons.append(_edited(f"score {name}", manifest, old))
    return "; ".join(reasons)


def _other_settings(label: str, before: EstimatorRecord | None, now: EstimatorRecord) -> str:
    if before and before.name != now.name:
        return (
            f"{label!r} now stands for estimator {now.name} and no longer for {before.name}, and "
            "an estimator's name is part of its seeds"
        )
    if not before or before.params != now.params:
        return f"the parameters of {label!r} changed"
    if now.is_pinned:
        return f"{label!r} goes back to the random numbers of its accepted results"
    return _NEW_DRAWS


def _edited(plugin: str, manifest: Manifest, old: Manifest) -> str:
    now = manifest.plugins[plugin]
    before = old.plugins.get(plugin)
    if before is None:
        return f"{plugin} was edited"
    parts = _differing(before.parts, now.parts)
    is_only_itself = parts == [plugin.partition(" ")[2]]
    return f"{plugin} was edited" + ("" if is_only_itself else in_brackets(listed(parts)))


def _input_changed(plugin: str, before: Mapping[str, str], now: Mapping[str, str]) -> str:
    return f"an input of {plugin} changed" + in_brackets(listed(_differing(before, now)))


def _differing(before: Mapping[str, str], now: Mapping[str, str]) -> list[str]:
    return sorted(name for name in now if before.get(name) != now[name]) or sorted(
        before.keys() - now.keys()
    )
