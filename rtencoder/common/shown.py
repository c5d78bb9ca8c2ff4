"""Users' text, made safe to print, to draw and to store."""

import re

# Control codes, marks that reorder a line or end it, and the bytes of a file's name that were not UTF-8.
_UNSAFE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]")


def shown(text: str) -> str:
    """Return `text` on one line, with each unsafe character escaped, as in \\x1b."""
    return _UNSAFE.sub(lambda found: ascii(found[0])[1:-1].replace("udc", "x"), text)


def shown_lines(text: str) -> str:
    """Return `text` with its unsafe characters escaped as by `shown`, but with its newlines kept."""
    return "\n".join(map(shown, text.split("\n")))
