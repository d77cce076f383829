"""Users' words: when two spellings are the same, and how they appear in a file's name."""

import re
import unicodedata
from collections.abc import Iterable, Sequence

_SIGNS = {
    r"\+": " plus ",
    r"^-|-$": " minus ",
    "<": " under ",
    ">": " over ",
    r"(?<=\d)[.,](?=\d)": "p",
}
_UMLAUTS = str.maketrans({"ä": "ae", "ö": "oe", "ü": "ue"})
LONGEST_LABEL = 40


def folded(text: str) -> str:
    """Normalise the case, spacing and Unicode form of a text, and drop any final full stop."""
    if not text.isascii():
        text = "".join(
            sign
            for sign in unicodedata.normalize("NFKC", text)
            if unicodedata.category(sign) != "Cf"
        )
        text = re.sub("[\u2010-\u2015\u2212]", "-", text)
    text = " ".join(text.casefold().split())
    return text.rstrip(".\u3002 ") or text


def versus(names: Sequence[str]) -> str:
    """Join names into a label for file names, such as PatientVsControl.

    The label has only ASCII letters and digits. A checksum is added if the names would otherwise be
    empty, too long or indistinguishable.
    """
    labels = [_label(folded(name)) for name in names]
    if (
        not all(labels)
        or len(set(labels)) < len(labels)
        or max(map(len, labels), default=0) > LONGEST_LABEL
    ):
        from zlib import crc32

        labels = [
            f"{label[:LONGEST_LABEL]}{crc32(folded(name).encode()):08x}"
            for label, name in zip(labels, names, strict=True)
        ]
    return "Vs".join(labels)


def _label(name: str) -> str:
    """Turn a group's or variable's name into CamelCase ASCII for file names: "hiv+" is HivPlus."""
    for pattern, word in _SIGNS.items():
        name = re.sub(pattern, word, name)
    if not name.isascii():
        name = _in_ascii(name)
    return "".join(word.capitalize() for word in re.findall(r"[a-z0-9]+", name))


def _in_ascii(name: str) -> str:
    """Transliterate a name to ASCII, spelling out a lone Greek letter so that τ1 is not T1."""
    from anyascii import anyascii

    name = re.sub(
        "(?<![ά-ώ])[α-ω](?![ά-ώ])",
        lambda letter: f" {unicodedata.name(letter[0]).split()[-1]} ",
        name,
    )
    return anyascii(name.translate(_UMLAUTS)).lower()


def listed(items: Iterable[str], most: int = 12) -> str:
    """Join items with commas, and shorten a list of over `most` items with "and N more"."""
    words = list(items)
    if len(words) <= most:
        return ", ".join(words)
    return f"{', '.join(words[:most])} and {len(words) - most} more"


def counted(number: int, noun: str) -> str:
    """Format a count with its noun, such as "1 voxel" or "1,200 voxels"."""
    return f"1 {noun}" if number == 1 else f"{number:,} {noun}s"
