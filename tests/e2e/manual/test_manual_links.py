"""Every link in every Markdown file, and every page that the source names, leads somewhere."""

import functools
import os
import re
from pathlib import Path
from urllib.parse import unquote, urlsplit

import pytest
from harness.manual.markdown import Page, pages, source_files
from harness.process import ROOT

# The package installs the manual in the second place. A path within a URL is somebody else's.
NAMED_PAGE = re.compile(
    r"(?:(?<![\w/-])(?:\.\./)*docs/|/usr/share/doc/gatepass/(?=[\w/-]+\.md))"
    r"([\w./-]*[\w/](?:#[\w-]+)?)"
)


@functools.cache
def anchors(path):
    return Page.read(path).anchors()


def destination(start, link):
    """The file that a link leads to from the page `start`, or None if it is on another site."""
    url = urlsplit(link)
    if url.scheme or url.netloc:
        return None
    return Path(os.path.normpath(start.parent / unquote(url.path))) if url.path else start


def fault(start, link):
    target, anchor = destination(start, link), unquote(urlsplit(link).fragment)
    if target is None:
        return None
    if not (target.exists() and target.is_relative_to(ROOT)):
        return "no such file"
    if anchor and not (target.suffix == ".md" and anchor in anchors(target)):
        return "no such heading"
    return None


def broken_links(page):
    faults = [(link, fault(page.path, link.text)) for link in page.links()]
    return [f"{link.place}: {link.text}: {why}" for link, why in faults if why]


def test_every_link_leads_to_a_file_and_a_heading():
    assert sum(len(page.links()) for page in pages()) > 100
    broken = [line for page in pages() for line in broken_links(page)]
    assert not broken, "\n".join(broken)


@pytest.mark.parametrize(
    ("text", "why"),
    [
        ("[a](nowhere.md)", "no such file"),
        ("| a |\n|---|\n| ![a](nowhere.png) |", "no such file"),
        ('<p>\n<img src="nowhere.png">\n</p>', "no such file"),
        ("[a]\n\n[a]: ..", "no such file"),
        ("[a](CONTRIBUTING.md#nowhere)", "no such heading"),
        ("[a](#nowhere)", "no such heading"),
    ],
)
def test_a_broken_link_is_found(text, why):
    [line] = broken_links(Page(ROOT / "README.md", text))
    assert line.endswith(why)


def test_every_page_of_the_manual_can_be_reached_from_the_readme():
    reached, waiting = set(), [ROOT / "README.md"]
    while waiting:
        path = waiting.pop()
        if path and path.is_dir():
            path /= "README.md"
        if path and path.is_file() and path not in reached:
            reached.add(path)
            links = Page.read(path).links() if path.suffix == ".md" else []
            waiting += [destination(path, link.text) for link in links]
    manual = [page for page in pages() if page.name.startswith("docs/")]
    assert [page.name for page in manual if page.path not in reached] == []


def test_every_page_that_a_source_file_or_a_message_names_is_there():
    named = [
        (path.relative_to(ROOT), name)
        for path in source_files()
        for name in NAMED_PAGE.findall(path.read_text(errors="replace"))
    ]
    assert {path.suffix for path, _ in named} >= {".rs", ".py", ".md"}
    faults = [(path, name, fault(ROOT / "README.md", f"docs/{name}")) for path, name in named]
    broken = [f"{path}: {name}: {why}" for path, name, why in faults if why]
    assert not broken, "\n".join(broken)


def test_every_source_file_that_a_page_names_is_there():
    """A path counts if it starts with a folder at the top of the repository, and has a suffix."""
    tops = "|".join({re.escape(path.relative_to(ROOT).parts[0]) for path in source_files()})
    spans = [span for page in pages() for span in page.spans()]
    paths = [it for it in spans if re.fullmatch(rf"({tops})/[\w/-]+\.(rs|py|proto|ya?ml)", it.text)]
    assert paths
    assert [it for it in paths if not (ROOT / it.text).exists()] == []
