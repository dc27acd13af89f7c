"""The repository's Markdown pages, as a reader's browser shows them."""

import functools
import os
import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

from markdown_it import MarkdownIt

from harness.process import ROOT

PARSER = MarkdownIt("commonmark").enable("table")
NOT_SOURCE = {".git", ".ruff_cache", "__pycache__", "corpus", "node_modules", "target"}


@functools.cache
def source_files():
    """It walks the tree, since an unpacked archive has no git to ask."""
    found = []
    for folder, folders, names in os.walk(ROOT):
        folders[:] = [name for name in folders if name not in NOT_SOURCE]
        if "pyvenv.cfg" in names:
            folders.clear()
        else:
            found += [Path(folder, name) for name in names]
    return sorted(found)


@functools.cache
def pages():
    return [Page.read(path) for path in source_files() if path.suffix == ".md"]


@dataclass(frozen=True)
class Piece:
    """Some text of a page. `place` is `FILE:LINE`."""

    place: str
    text: str


class Page:
    def __init__(self, path, text, tokens=None):
        self.path, self.text = path, text
        self.name = os.path.relpath(path, ROOT)
        self.tokens = PARSER.parse(text) if tokens is None else tokens

    @classmethod
    def read(cls, path):
        """A relative `path` starts from the top of the repository."""
        return cls(ROOT / path, (ROOT / path).read_text())

    def section(self, heading):
        """The part from this heading to the next of any level."""
        starts = [at for at, token in enumerate(self.tokens) if token.type == "heading_open"]
        [start] = [at for at in starts if self.tokens[at + 1].content == heading]
        end = next((at for at in starts if at > start), None)
        lines = slice(self.tokens[start].map[0], end and self.tokens[end].map[0])
        text = "".join(self.text.splitlines(keepends=True)[lines])
        return Page(self.path, text, self.tokens[start:end])

    def code(self, language):
        return [block.text for block in self.blocks(language)]

    def blocks(self, *languages):
        fences = [token for token in self.tokens if token.type == "fence"]
        return [self._piece(it, it.content) for it in fences if it.info.strip() in languages]

    def spans(self):
        """The code within sentences and tables."""
        inline = self._inline()
        return [self._piece(at, it.content) for at, it in inline if it.type == "code_inline"]

    def links(self):
        """The targets of links and images, written in Markdown or in HTML."""
        found = []
        for at, token in [*self._inline(), *((token, token) for token in self.tokens)]:
            targets = [token.attrs[name] for name in ("href", "src") if name in token.attrs]
            if token.type in ("html_block", "html_inline"):
                targets = re.findall(r'\b(?:href|src|srcset)="([^"]*)"', token.content)
            found += [self._piece(at, target) for target in targets]
        return found

    def anchors(self):
        """As GitHub makes them from the headings."""
        seen, anchors = Counter(), set()
        for token, inline in zip(self.tokens, self.tokens[1:], strict=False):
            if token.type == "heading_open":
                shown = [it.content for it in inline.children if it.type in ("text", "code_inline")]
                slug = re.sub(r"[^\w -]", "", "".join(shown).lower()).replace(" ", "-")
                anchors.add(f"{slug}-{seen[slug]}" if seen[slug] else slug)
                seen[slug] += 1
        return anchors

    def rows(self):
        """Gives each row of each table, as its heading and a dict from column to Markdown."""
        heading, columns, cells = "", [], []
        for before, token in zip(self.tokens, self.tokens[1:], strict=False):
            if before.type == "heading_open":
                heading = token.content
            elif before.type in ("th_open", "td_open"):
                cells.append(token.content)
            elif token.type == "tr_close":
                if before.type == "th_close":
                    columns = cells
                else:
                    yield heading, dict(zip(columns, cells, strict=True))
                cells = []

    def _inline(self):
        return [(token, child) for token in self.tokens for child in token.children or []]

    def _piece(self, token, text):
        return Piece(f"{self.name}:{token.map[0] + 1}", text)
