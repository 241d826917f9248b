"""Prints tables, also where the output's encoding lacks Greek, as Windows code pages do."""

import codecs
import io
import sys
import unicodedata
from collections.abc import Sequence
from typing import Any

_SIGNS = {"÷": "/", "×": "x", "≤": "<=", "≥": ">=", "−": "-", "–": "-", "²": "^2"}


def table(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> str:
    """A Markdown table, padded to read well in a terminal too."""
    cells = [
        [f"{c:.4g}" if isinstance(c, float) else str(c) for c in row] for row in (header, *rows)
    ]
    widths = [max(3, *map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    lines = (" | ".join(c.ljust(w) for c, w in zip(row, widths, strict=True)) for row in cells)
    return "\n".join(f"| {line} |" for line in lines)


def spell_out_what_cannot_be_encoded() -> None:
    codecs.register_error("spell_out", _spell_out)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper) and not stream.encoding.lower().startswith("utf"):
            stream.reconfigure(errors="spell_out")


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    return "".join(map(_in_ascii, error.object[error.start : error.end])), error.end


def _in_ascii(character: str) -> str:
    name = unicodedata.name(character, "").lower()
    return name.split()[-1] if name.startswith("greek") else _SIGNS.get(character, "?")
