"""Lets tables print where the output's encoding lacks Greek, as Windows code pages do."""

import codecs
import io
import sys
import unicodedata

_SIGNS = {"÷": "/", "×": "x", "≤": "<=", "≥": ">=", "−": "-", "–": "-", "²": "^2"}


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
