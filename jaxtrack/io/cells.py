"""The cells of a text table: numbers as people write them, and ids that must not change."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxtrack.errors import InputError

MISSING = ["", "NA", "N/A", "n/a", "#N/A", "#NUM!", "NULL", "null", "None", "-", "--", "<NA>"]

_NUMBER = r"(?i)^[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|nan|inf|infinity)$"
_FORMULA = r"'*\s*[=+\-@\t\r]"
_ROUNDED_ID = r"^\d[.,]\d{2,5}[eE]\+(0[6-9]|[1-9]\d)$"


class NotANumber(Exception):
    def __init__(self, row: int) -> None:
        self.row = row


def numbers_of(text: pa.Array, decimal: str) -> pa.Array:
    """Floats from text with blanks, typographic signs, Fortran exponents or grouped digits."""
    text = pc.utf8_trim_whitespace(text)
    text = pc.if_else(pc.is_in(text, pa.array(MISSING)), "nan", text)
    text = pc.replace_substring(text, "\u2212", "-")
    text = pc.replace_substring_regex(text, r"([\d.])[dD]([-+]?\d)", r"\1e\2")
    text = pc.replace_substring_regex(text, r"(?i)^[-+]?nan\(\w*\)$", "nan")
    # Digits count as grouped only where a decimal mark follows: 1.234 alone could be either.
    group = "[ '\u00a0\u202f" + ("." if decimal == "," else ",") + "]"
    grouped = pc.match_substring_regex(text, rf"^[-+]?\d{{1,3}}({group}\d{{3}})+[{decimal}]\d+$")
    text = pc.if_else(grouped, pc.replace_substring_regex(text, group, ""), text)
    if decimal == ",":
        text = pc.replace_substring(pc.replace_substring(text, ".", "?"), ",", ".")
    valid = pc.match_substring_regex(text, _NUMBER).fill_null(True)
    if valid.false_count:
        raise NotANumber(pc.index(valid, False).as_py())
    return pc.utf8_ltrim(text, "+").cast(pa.float64())


def id_type(name: str, ids: pa.Array) -> str:
    """The dtype that keeps each of these ids as it is written: 007 is text, 7 is an integer."""
    for dtype in ("int64", "uint64"):
        try:
            if ids.cast(dtype).cast(ids.type).equals(ids):
                return dtype
        except pa.ArrowInvalid:
            continue
    if len(padded := ids.filter(pc.match_substring(ids, "\0"))):
        raise InputError(
            f"Column {name!r} holds {padded[0].as_py()[:40]!r}, an id with a NUL, which would set"
            " it apart unseen: remove those bytes."
        )
    if len(rounded := ids.filter(pc.match_substring_regex(ids, _ROUNDED_ID))):
        raise InputError(
            f"Column {name!r} holds {rounded[0]}, an id that was rounded, so different tracks may"
            " share it: save the ids as text or in full."
        )
    return "object"


def typed_ids(name: str, ids: np.ndarray, dtype: str | None = None) -> np.ndarray:
    if ids.dtype != object:
        return ids
    text = pa.array(ids, pa.string())
    dtype = dtype or id_type(name, text)
    return ids if dtype == "object" else text.cast(dtype).to_numpy().copy()


def inferred(text: pa.Array, decimal: str) -> np.ndarray:
    """A column of unknown kind as integers, flags, floats or else text."""
    text = text.fill_null("")
    lower = pc.utf8_lower(text)
    if len(text) and pc.is_in(lower, pa.array(["true", "false"])).false_count == 0:
        return pc.equal(lower, "true").to_numpy(zero_copy_only=False)
    if pc.match_substring_regex(text, r"^-?\d+$").false_count == 0:
        return typed_ids("", text.to_numpy(zero_copy_only=False))
    try:
        return numbers_of(text, decimal).to_numpy().copy()
    except NotANumber:
        return text.to_numpy(zero_copy_only=False)


def escaped(text: pa.Array) -> pa.Array:
    """Text that a spreadsheet will not run: an apostrophe goes before what looks like a formula."""
    guarded = pc.replace_substring_regex(text, f"^({_FORMULA})", r"'\1")
    return pc.if_else(pc.match_substring_regex(text, r"^-\d+$"), text, guarded)


def unescaped(text: pa.Array) -> pa.Array:
    return pc.replace_substring_regex(text, f"^'({_FORMULA})", r"\1")


def looks_cut_off(tail: bytes, separator: str) -> bool:
    """Whether text ends, without a line end, in a number shorter than on any line before it."""
    if tail.endswith((b"\n", b"\r")):
        return False
    lines = tail.splitlines()[1:]
    ends = [line.split(separator.encode())[-1].strip() for line in lines]
    if len(ends) < 8 or not all(re.fullmatch(rb"[-+\d.,eE]+", end) for end in ends[:-1]):
        return False
    decimals = [len(re.sub(rb"^[-+\d]*", b"", end)) for end in ends]
    return decimals[-1] < min(decimals[:-1]) or len(ends[-1]) < min(map(len, ends[:-1])) - 1
