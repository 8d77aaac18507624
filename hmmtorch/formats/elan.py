"""ELAN's annotation files (EAF)."""

import os
import re
from collections import defaultdict
from collections.abc import Sequence
from datetime import UTC, datetime
from itertools import count, filterfalse
from pathlib import Path, PurePosixPath
from typing import NamedTuple
from urllib.parse import unquote
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

import numpy as np

from hmmtorch.errors import InputError
from hmmtorch.formats.atomic import write_text
from hmmtorch.formats.ids import unused_name
from hmmtorch.formats.text import decode_text, read_bytes
from hmmtorch.formats.textgrid import Tier
from hmmtorch.segments import Segment

_SCHEMA = "{http://www.w3.org/2001/XMLSchema-instance}noNamespaceSchemaLocation"
_DECLARATION = re.compile(r"\s*<\?xml[^>]*>")
_NOT_XML = re.compile("[\0-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


class ElanFile(NamedTuple):
    """Times are those of the first of the `media`, which are files' names."""

    tiers: list[Tier]
    media: list[str]


def read_elan(path: str | os.PathLike[str], encoding: str | None = None) -> ElanFile:
    """Every tier, with its annotations that are not empty."""
    root, text = _parse(path, encoding)
    lines, line, position = {}, 1, 0
    for match in re.finditer(r"""\bANNOTATION_ID=["']([^"']*)""", text):
        line, position = line + text.count("\n", position, match.start()), match.start()
        lines[match[1]] = line
    try:
        spans, timed_by = _spans(root)
    except (KeyError, ValueError) as error:
        raise InputError(f"{path}: has a faulty time or reference, {error}. Save it again from ELAN.") from None
    types = root.iter("LINGUISTIC_TYPE")
    coded = {kind.get("LINGUISTIC_TYPE_ID") for kind in types if kind.get("CONTROLLED_VOCABULARY_REF")}
    tiers = []
    for tier in root.iter("TIER"):
        labels = {_id(each): each.findtext("ANNOTATION_VALUE", "").strip() for each in tier.iterfind("ANNOTATION/*")}
        names = sorted(filter(labels.get, labels), key=spans.__getitem__)
        intervals = {name: Segment(labels[name], *spans[name]) for name in names}
        shares = defaultdict(list)
        for name in filter(timed_by.__contains__, names):
            shares[timed_by[name]].append(name)
        wholes = {
            parts[0]: Segment(" ".join(map(labels.__getitem__, parts)), *spans[whole])
            for whole, parts in shares.items()
        }
        tiers.append(
            Tier(
                tier.get("TIER_ID", ""),
                list(intervals.values()),
                {interval: lines.get(name, 1) for name, interval in (*intervals.items(), *wholes.items())},
                participant=tier.get("PARTICIPANT", "").strip() or None,
                parent=tier.get("PARENT_REF"),
                is_timed=tier.find("ANNOTATION/REF_ANNOTATION") is None,
                wholes=list(wholes.values()),
                is_coded=tier.get("LINGUISTIC_TYPE_REF") in coded,
            )
        )
    urls = (link.get("RELATIVE_MEDIA_URL") or link.get("MEDIA_URL", "") for link in root.iter("MEDIA_DESCRIPTOR"))
    return ElanFile(tiers, [_file_name(url) for url in urls])


def write_elan(
    path: str | os.PathLike[str],
    tiers: Sequence[Tier],
    media: Path,
    original: Path | None = None,
    encoding: str | None = None,
) -> None:
    """Write `tiers` after all that the `original` file holds. A tier of the original is renamed if names clash."""
    root = _parse(original, encoding)[0] if original else _blank()
    header, order = root.find("HEADER"), root.find("TIME_ORDER")
    assert header is not None and order is not None
    _link(header, media, Path(path), original)
    taken = {tier.name for tier in tiers} | {tier.get("TIER_ID", "") for tier in root.iter("TIER")}
    renamed = {tier.name: unused_name(f"{tier.name} (given)", taken) for tier in tiers}
    for element in root.iter():
        for key in "TIER_ID", "PARENT_REF":
            if element.get(key) in renamed:
                element.set(key, renamed[element.attrib[key]])
    used = {value for element in root.iter() for key, value in element.items() if key.endswith("_ID")}
    slot_names, names = (filterfalse(used.__contains__, map(form.format, count(1))) for form in ("ts{}", "a{}"))
    kind, origin, last = unused_name("aligned", used), _origin(root), ""
    place = 1 + max(index for index, child in enumerate(root) if child.tag in ("TIME_ORDER", "TIER"))
    for offset, tier in enumerate(tiers):
        root.insert(place + offset, element := Element("TIER", LINGUISTIC_TYPE_REF=kind, TIER_ID=tier.name))
        if tier.participant:
            element.set("PARTICIPANT", tier.participant)
        for label, start, end in tier.intervals:
            # ELAN has no points, so each lasts a millisecond.
            times = [max(round(1000 * time) - origin, 0) for time in (start, end + 0.001 if tier.has_points else end)]
            if times[0] < times[1]:
                ends = {f"TIME_SLOT_REF{n}": next(slot_names) for n in (1, 2)}
                for slot, time in zip(ends.values(), times, strict=True):
                    SubElement(order, "TIME_SLOT", TIME_SLOT_ID=slot, TIME_VALUE=str(time))
                annotation = SubElement(SubElement(element, "ANNOTATION"), "ALIGNABLE_ANNOTATION", ends)
                annotation.set("ANNOTATION_ID", last := next(names))
                SubElement(annotation, "ANNOTATION_VALUE").text = label
    root.insert(place + len(tiers), Element("LINGUISTIC_TYPE", LINGUISTIC_TYPE_ID=kind, TIME_ALIGNABLE="true"))
    for counter in header.iterfind("PROPERTY[@NAME='lastUsedAnnotationId']"):
        numbers = (name[1:] for name in (*used, last) if re.fullmatch(r"a[0-9]{1,9}", name))
        counter.text = str(max(map(int, numbers), default=0))
    ElementTree.indent(root, "    ")
    text = _NOT_XML.sub("\ufffd", ElementTree.tostring(root, "unicode"))
    write_text(path, f'<?xml version="1.0" encoding="UTF-8"?>\n{text}\n')


def _parse(path: str | os.PathLike[str], encoding: str | None) -> tuple[Element, str]:
    data = read_bytes(path)
    declared = re.match(rb"""\s*<\?xml[^>]*encoding=["'](?!(?i:utf))([\w-]+)""", data)
    text = decode_text(data, path, encoding or (declared[1].decode() if declared else None))
    if "<!DOCTYPE" in text:
        raise InputError(f"{path}: declares a document type, which ELAN never does. Save it again from ELAN.")
    try:
        root = ElementTree.fromstring(_DECLARATION.sub(lambda match: "\n" * match[0].count("\n"), text, 1))
    except ElementTree.ParseError as error:
        raise InputError(
            f"{path}, line {error.position[0]}: is not well-formed XML. Save it again from ELAN."
        ) from None
    if root.tag != "ANNOTATION_DOCUMENT" or root.find("HEADER") is None or root.find("TIME_ORDER") is None:
        raise InputError(f"{path}: is not an ELAN file. In ELAN, save it as .eaf.")
    return root, text


def _id(annotation: Element) -> str:
    return annotation.get("ANNOTATION_ID", "")


def _origin(root: Element) -> int:
    """The millisecond of the media at which the annotations' time begins."""
    media = root.find("HEADER/MEDIA_DESCRIPTOR")
    return 0 if media is None else int(media.get("TIME_ORIGIN", 0))


def _spans(root: Element) -> tuple[dict[str, tuple[float, float]], dict[str, str]]:
    """The seconds of every annotation; and for each that has none itself, the annotation whose time it shares.

    A time that was never set lies evenly between its neighbours.
    """
    values = {slot.get("TIME_SLOT_ID"): slot.get("TIME_VALUE") for slot in root.iter("TIME_SLOT")}
    spans, origin = dict[str, tuple[float, float]](), _origin(root)
    children: dict[str, list[list[str]]] = defaultdict(list)
    for tier in root.iter("TIER"):
        timed = _in_order(tier.findall("ANNOTATION/ALIGNABLE_ANNOTATION"), "TIME_SLOT_REF1", "TIME_SLOT_REF2")
        ends = {_id(each): (each.attrib["TIME_SLOT_REF1"], each.attrib["TIME_SLOT_REF2"]) for each in timed}
        slots = list(dict.fromkeys(slot for pair in ends.values() for slot in pair))
        known = {n: (int(value[:15]) + origin) / 1000 for n, slot in enumerate(slots) if (value := values[slot])}
        times = np.interp(range(len(slots)), list(known) or [0], list(known.values()) or [0.0]).tolist()
        time_of = dict(zip(slots, times, strict=True))
        spans |= {name: (time_of[start], max(time_of[start], time_of[end])) for name, (start, end) in ends.items()}
        siblings = defaultdict(list)
        for part in _in_order(tier.findall("ANNOTATION/REF_ANNOTATION"), "PREVIOUS_ANNOTATION", "ANNOTATION_ID"):
            siblings[part.attrib["ANNOTATION_REF"]].append(_id(part))
        for parent, names in siblings.items():
            children[parent].append(names)
    pending, timed_by = list(spans), dict[str, str]()
    for parent in pending:
        for names in children.pop(parent, []):
            edges = np.linspace(*spans[parent], len(names) + 1).tolist()
            spans |= {name: (edges[n], edges[n + 1]) for n, name in enumerate(names)}
            timed_by |= dict.fromkeys(names, timed_by.get(parent, parent))
            pending += names
    if children or len(spans) < sum(1 for _ in root.iterfind("TIER/ANNOTATION/*")):
        raise KeyError(next(iter(children), "an annotation that is repeated or of no known kind"))
    return spans, timed_by


def _in_order(annotations: list[Element], link: str, anchor: str) -> list[Element]:
    """Each directly after the one whose attribute `anchor` equals its `link`. The file may list them in any order."""
    anchors, followers = {annotation.get(anchor) for annotation in annotations}, defaultdict(list)
    for annotation in annotations:
        followers[annotation.get(link)].append(annotation)
    # The first of each chain comes off the stack before any that only a circle of links leads to.
    stack = sorted(annotations, key=lambda annotation: annotation.get(link) in anchors)[::-1]
    ordered: dict[Element, None] = {}
    while stack:
        ordered[annotation := stack.pop()] = None
        stack += followers.pop(annotation.get(anchor), [])[::-1]
    return list(ordered)


def _file_name(url: str) -> str:
    return PurePosixPath(unquote(url).replace("\\", "/")).name


def _blank() -> Element:
    date = datetime.now(UTC).isoformat(timespec="seconds")
    root = Element("ANNOTATION_DOCUMENT", AUTHOR="hmmtorch", DATE=date, FORMAT="3.0", VERSION="3.0")
    root.set(_SCHEMA, "http://www.mpi.nl/tools/elan/EAFv3.0.xsd")
    SubElement(root, "HEADER", MEDIA_FILE="", TIME_UNITS="milliseconds")
    SubElement(root, "TIME_ORDER")
    return root


def _link(header: Element, media: Path, path: Path, original: Path | None) -> None:
    """Make the links to the media hold from the folder of `path`."""
    if header.find("MEDIA_DESCRIPTOR") is None:
        kind = "audio/x-wav" if media.suffix.lower() == ".wav" else "audio/*"
        header.insert(0, Element("MEDIA_DESCRIPTOR", MEDIA_URL=media.absolute().as_uri(), MIME_TYPE=kind))
    for link in header.iter("MEDIA_DESCRIPTOR"):
        relative, target = link.get("RELATIVE_MEDIA_URL"), None
        if _file_name(link.get("MEDIA_URL", "")) == media.name:
            target = media
        elif original and relative:
            target = original.parent / unquote(relative)
        if target:
            link.set("RELATIVE_MEDIA_URL", "./" + Path(os.path.relpath(target, path.parent)).as_posix())
