"""Traced kernels kept beside JAX's compilation cache, which saves only the compiling."""

import hashlib
import os
import pickle
from collections.abc import Callable
from contextlib import suppress
from functools import wraps
from pathlib import Path
from typing import Any

import jax

# It changes with any line of jaxtrack. It is taken now, as the files may change while we run.
_SOURCES = sorted(Path(__file__).parents[1].rglob("*.py"))
SOURCE_DIGEST = hashlib.sha256(b"".join(map(Path.read_bytes, _SOURCES))).hexdigest()


def with_stored_trace(function: Callable[..., Any]) -> Callable[..., Any]:
    """For a function of (options, arrays) under `jit`. If the cache is off, nothing changes."""

    @wraps(function)
    def replayed(options: Any, *arguments: Any) -> Any:
        folder = jax.config.jax_compilation_cache_dir  # type: ignore[attr-defined]
        ours = function.__module__.startswith("jaxtrack.") and options.prior is None
        if not (ours and folder and os.path.isdir(folder)):  # the digest covers no other code
            return function(options, *arguments)
        leaves, tree = jax.tree.flatten(arguments)
        types = [jax.typeof(leaf) for leaf in leaves]
        name = function.__module__, function.__qualname__
        key = SOURCE_DIGEST, jax.__version__, name, options, tree, repr(types)
        path = Path(folder) / f"{name[1]}-{hashlib.sha256(pickle.dumps(key)).hexdigest()}-trace"
        trace = _load(path)
        if trace is None:
            trace = _export(lambda *flat: function(options, *jax.tree.unflatten(tree, flat)), types)
            _save(path, trace)
        code, result_tree = trace
        return result_tree.unflatten(jax.export.deserialize(code).call(*leaves))

    return replayed


def _export(function: Callable[..., Any], types: list[Any]) -> tuple[bytearray, Any]:
    result_trees = []

    def flat(*leaves: Any) -> list[Any]:
        results, tree = jax.tree.flatten(function(*leaves))
        result_trees.append(tree)
        return results

    shapes = [jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type) for x in types]
    return jax.export.export(jax.jit(flat), platforms=["cpu"])(*shapes).serialize(), result_trees[0]


def _load(path: Path) -> Any:
    """None if it is missing or damaged."""
    try:
        data = path.read_bytes()
    except OSError:
        return None
    return pickle.loads(data[32:]) if data[:32] == hashlib.sha256(data[32:]).digest() else None


def _save(path: Path, trace: Any) -> None:
    data = pickle.dumps(trace)
    with suppress(OSError):  # a reader that meets half of it only traces for itself
        path.write_bytes(hashlib.sha256(data).digest() + data)
