"""What becomes of a folder's rows when a study, perhaps edited, takes the folder over."""

from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, field

from simstudy.freshness.keys import accepted, edited_plugins, is_doubtful, upgraded, why_stale
from simstudy.store.folder import Folder
from simstudy.store.manifest import Manifest
from simstudy.store.parts import Key
from simstudy.store.records import Provenance
from simstudy.store.writer import Writer


@dataclass
class Succession:
    """Rows that are in none of these go to set-aside/, or stay there."""

    kept: dict[Key, Key] = field(default_factory=dict)  # with the key that they take
    restored: dict[Key, Key] = field(default_factory=dict)  # from set-aside/
    stale: Counter[str] = field(default_factory=Counter)  # numbers of results, by reason
    doubtful: list[Key] = field(default_factory=list)  # among the kept, under their old keys
    accepted: set[str] = field(default_factory=set)  # the plugins whose acceptance saved rows
    superseded: dict[str, set[str]] = field(default_factory=dict)  # stale fingerprints, by plugin


def succession(folder: Folder, manifest: Manifest, accepting: Collection[str] = ()) -> Succession:
    """`accepting` lists the plugins whose latest edit is harmless."""
    found = Succession()
    for key, holding in folder.index.items():
        new = accepted(key, manifest, accepting)
        if not manifest.knows(key):
            found.stale["the manifest does not list them"] += len(holding.stored)
            continue
        for plugin in edited_plugins(upgraded(key, manifest), manifest):
            if manifest.is_fresh(new):
                found.accepted.add(plugin)
            else:
                found.superseded.setdefault(plugin, set()).add(key.fingerprint)
        if not manifest.is_fresh(new):
            found.stale[why_stale(new, manifest, folder.manifest)] += len(holding.stored)
            continue
        found.kept[key] = new
        is_vouched_for = any(each in accepting for each in manifest.plugin_keys(*key.unit))
        if is_doubtful(key, manifest) and not is_vouched_for:
            found.doubtful.append(key)
    _restore(found, folder, manifest, [each for each in accepting if each not in found.accepted])
    return found


def adopt(writer: Writer, manifest: Manifest, fate: Succession) -> None:
    """Make the folder hold only rows that are fresh under this manifest."""
    stale = {key: each.stored for key, each in writer.index.items() if key not in fate.kept}
    writer.move_aside("stale", stale)
    writer.rename({key: new for key, new in fate.kept.items() if new != key})
    for plugin, fingerprints in fate.superseded.items():
        manifest.plugins[plugin].superseded = sorted(fingerprints)
    for old, new in (fate.kept | fate.restored).items():
        was, now = (Provenance.parse(key.fingerprint) for key in (old, new))
        digests = dict(zip(was, now, strict=True))
        for caution in manifest.cautions:  # accepting an edit must not clear the plugin
            caution.fingerprint = digests.get(caution.fingerprint, caution.fingerprint)
    writer.update(manifest)
    writer.bring_back("stale", fate.restored)
    writer.restore_failures()


def _restore(found: Succession, folder: Folder, manifest: Manifest, accepting: list[str]) -> None:
    """Rows come back when their edit is undone, or is accepted after they were set aside."""
    aside = [key for index in folder.set_aside("stale").values() for key in index]
    versions = Counter(key.unit for key in set(aside))
    latest = {each for plugin in accepting for each in manifest.plugins[plugin].superseded}
    for key in filter(manifest.knows, aside):
        new = upgraded(key, manifest)
        # Format 1 did not note which rows left last, so it must have only one candidate.
        is_latest = key.fingerprint in latest or (
            folder.manifest.format_version == 1 and versions[key.unit] == 1
        )
        named = set(accepting).intersection(
            edited_plugins(new, manifest) or manifest.plugin_keys(*key.unit)
        )
        vouched = accepted(key, manifest, named)
        if named and is_latest and manifest.is_fresh(vouched):
            found.restored[key] = vouched
            found.accepted |= named
        elif manifest.is_fresh(new) and (new == key or not is_doubtful(key, manifest)):
            found.restored[key] = new
