"""From the sites at fault to the three lines that a finding names."""

import dataclasses
import linecache
from collections.abc import Sequence

from quatjax._api.source_files import is_installed
from quatjax.check._report import Finding
from quatjax.check._sites import Frame, Site

_MOST_SOURCES = 3


def _calls(site: Site) -> list[tuple[Frame, str]]:
    """Each line that led to the site, with the function that it calls."""
    pairs = zip(site.frames[1:], site.frames, strict=False)
    return [(outer, inner.function.rpartition("<locals>.")[2]) for outer, inner in pairs]


def _call_of_the_library(site: Site) -> list[tuple[Frame, str]]:
    """A library is what is installed, or failing that, what is in another file."""
    inner, outer = site.frames[0].file, site.frames[-1].file
    if is_installed(inner):
        return [x for x in _calls(site) if not is_installed(x[0].file)][:1]
    return [x for x in _calls(site) if x[0].file == outer != inner][:1]


def _excerpt(frame: Frame, operator: str) -> str:
    linecache.checkcache(frame.file)  # it may have been edited and loaded again
    text = linecache.getline(frame.file, frame.line).strip()
    return f"{operator} in `{text}`" if text else operator


def with_sources(finding: Finding, sites: Sequence[Site]) -> Finding:
    sites = [x for x in sites if x.frames]
    if not sites:
        return finding
    first, *others = [(x.frames[0], x.operator) for x in sites]
    lines: dict[Frame, str] = {}
    library, calls = _call_of_the_library(sites[0]), _calls(sites[0])
    for frame, operator in (first, *library, *others, *calls):
        lines.setdefault(frame, operator)
    named = list(lines)[:_MOST_SOURCES]
    return dataclasses.replace(
        finding,
        sources=tuple(f"{x.file}:{x.line}" for x in named),
        excerpts=tuple(_excerpt(x, lines[x]) for x in named),
    )
