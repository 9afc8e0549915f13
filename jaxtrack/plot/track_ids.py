"""The keys of tracks as text: how figures name a track, and how a user picks one."""

import numpy as np

from jaxtrack.errors import InputError
from jaxtrack.fitting.result import Columns, key_names


def keys_of(columns: Columns) -> Columns:
    return {name: columns[name] for name in key_names(columns)}


def id_texts(ids: np.ndarray) -> list[str]:
    """Ids as a user would type them."""
    texts = (str(int(i) if isinstance(i, float) and i.is_integer() else i) for i in ids.tolist())
    return [text.encode(errors="backslashreplace").decode() for text in texts]


def track_name(keys: Columns, row: int) -> str:
    """Such as "7", or "run=1,event=7", which is what `matching` takes."""
    texts = {name: id_texts(ids[row : row + 1])[0] for name, ids in keys.items()}
    return ",".join(f"{name}={text}" if len(keys) > 1 else text for name, text in texts.items())


def matching(keys: Columns, wanted: str) -> np.ndarray:
    """The rows that "7", "1,7" or "run=1,event=7" names. Some named keys may be left out."""
    match = np.ones(len(next(iter(keys.values()))), bool)
    for name, text in _values(list(keys), wanted).items():
        match &= np.array(id_texts(keys[name]), object) == text
    return np.flatnonzero(match)


def _values(names: list[str], wanted: str) -> dict[str, str]:
    if len(names) == 1:  # its ids may hold any sign
        return {names[0]: wanted.removeprefix(f"{names[0]}=")}
    values: dict[str, str] = {}
    parts = wanted.split(",")
    for part in parts:
        name, sign, text = part.partition("=")
        if sign and name.strip() in names:
            values[name.strip()] = text
        elif values:  # a comma within an id
            values[next(reversed(values))] += f",{part}"
        else:
            break
    if not values and len(parts) != len(names):
        form = ",".join(f"{name}=ID" for name in names)
        raise InputError(f"Tracks here have {len(names)} keys: give --track {form}.")
    return values or dict(zip(names, parts, strict=True))
