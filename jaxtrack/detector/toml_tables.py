"""Reading TOML files as people save them, and checking their keys."""

import codecs
import os
import tomllib
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from typing import Any

from jaxtrack.errors import InputError, unknown
from jaxtrack.physics.checks import count

MAX_BYTES = 20_000_000
# UTF-32 comes first because its little-endian mark starts with that of UTF-16.
_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
}


def read_toml(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The tables of a file in UTF-8, UTF-16 or UTF-32, with any line ends."""
    try:
        with open(os.path.expanduser(path), "rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path} ({error.strerror}): check the path.") from error
    if len(data) > MAX_BYTES:
        raise InputError(f"{path} is over {MAX_BYTES // 10**6} MB: is it the right file?")
    # Bytes of a legacy code page are harmless in comments, and are refused anywhere else.
    decoded = data.decode(_encoding(data), errors="replace").lstrip("\ufeff")
    # A DOS editor may end the file with Ctrl-Z, and a web page brings no-break spaces.
    decoded = decoded.rstrip("\x1a").replace("\xa0", " ")
    try:
        table = tomllib.loads(decoded.replace("\r\n", "\n").replace("\r", "\n"))
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{path} is not valid TOML: {error}. Write text in straight quotes, and numbers"
            " like 0.5, with no unit."
        ) from error
    if "\ufffd" in decoded and "\ufffd" in repr(table):
        raise InputError(f"{path} has a name that is not Unicode text: save the file as UTF-8.")
    if not table:
        raise InputError(f"{path} is empty: is it the right file?")
    return table


def _encoding(data: bytes) -> str:
    for encoding, marks in _MARKS.items():
        if data.startswith(marks):
            return encoding
    if 0 in data[:2]:
        return "utf-16-be" if data[0] == 0 else "utf-16-le"
    return "utf-8"


@contextmanager
def located(place: object) -> Iterator[None]:
    """Prefix an InputError raised inside with the file or table that it is about."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from error


def check_keys(
    table: Any, *, required: Collection[str] = (), optional: Collection[str] = ()
) -> None:
    """Refuse a misspelt key, naming the nearest right one, and then a missing key."""
    if not isinstance(table, dict):
        raise InputError(f"Expected a table of keys and values, not {table!r}.")
    for key in table:
        if key not in required and key not in optional:
            raise unknown("key", key, [*required, *optional])
    for key in required:
        if key not in table:
            raise InputError(f"The key {key!r} is missing: add it.")


def check_format(table: dict[str, Any], newest: int) -> None:
    """Refuse a file whose optional `format` is newer than this version reads."""
    version = count(table.get("format", newest), "format")
    if version > newest:
        raise InputError(
            f"This is format {version}, but {newest} is the newest known: upgrade jaxtrack."
        )


def text(value: Any, name: str) -> str:
    if not isinstance(value, str):
        raise InputError(f"{name} must be text in quotes, not {value!r}.")
    return value


def flag(value: Any, name: str) -> bool:
    if not isinstance(value, bool):
        raise InputError(f"{name} must be true or false, with no quotes, not {value!r}.")
    return value


def toml_value(value: Any) -> str:
    """Text, a flag, a number or a list of them, written so that it reads back exactly."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, str):
        safe = (c if c.isprintable() and c not in '"\\' else f"\\U{ord(c):08x}" for c in value)
        return f'"{"".join(safe)}"'
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(toml_value, value))}]"
    return repr(value).lower()
