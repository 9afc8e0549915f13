"""Every public name has a numpydoc docstring with an example that runs, and editors can see it."""

import ast
import dataclasses
import doctest
import inspect
import re
from importlib import import_module
from pathlib import Path

import jax
import pytest

import jaxtrack as jt
from jaxtrack.plot.design import plot_design, write_design

PUBLIC = {
    name: value
    for package in (jt, jt.theory, jt.design, jt.plot)
    for name in package.__all__
    if callable(value := getattr(package, name))
} | {"plot_design": plot_design, "write_design": write_design}
INTERNAL = {"Tracks.pieces", "Tracks.map_hits", "Tracks.with_rows"}
METHODS = {
    f"{name}.{member}": method
    for name, kind in PUBLIC.items()
    if inspect.isclass(kind)
    for member in vars(kind)
    if not member.startswith("_")
    and inspect.isroutine(method := getattr(kind, member))
    and f"{name}.{member}" not in INTERNAL
}
FUNCTIONS = {name: value for name, value in PUBLIC.items() if inspect.isfunction(value)} | METHODS


def sections(value):
    parts = re.split(r"^(\w[\w ]+)\n-{3,}\n", inspect.cleandoc(value.__doc__ or ""), flags=re.M)
    return dict(zip(parts[1::2], parts[2::2], strict=True))


def entries(value, section):
    """The names that a section describes."""
    heads = re.findall(
        r"^\**(\w[\w, ]*?)(?: : .*)?\n    \S", sections(value).get(section, ""), re.M
    )
    return {name for head in heads for name in head.split(", ")}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_describes_each_parameter_and_what_it_returns(name):
    function = FUNCTIONS[name]
    signature = inspect.signature(function)
    assert entries(function, "Parameters") == set(signature.parameters) - {"self"}
    assert ("Returns" in sections(function)) == (signature.return_annotation is not None)


@pytest.mark.parametrize("name", [name for name in PUBLIC if inspect.isclass(PUBLIC[name])])
def test_a_class_describes_each_field(name):
    kind = PUBLIC[name]
    fields = getattr(kind, "_fields", ())
    if dataclasses.is_dataclass(kind):
        fields = [field.name for field in dataclasses.fields(kind)]
    assert set(fields) - entries(kind, "Attributes") == set()


@pytest.mark.parametrize("name", PUBLIC)
def test_it_has_an_example(name):
    assert ">>> " in sections(PUBLIC[name]).get("Examples", "")


@pytest.mark.slow
@pytest.mark.parametrize("name", PUBLIC)
def test_its_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, {}, name, None, 0)
    before = jax.config.jax_enable_x64
    try:
        assert doctest.DocTestRunner(verbose=False).run(example).failed == 0
    finally:
        jax.config.update("jax_enable_x64", before)


def test_type_checkers_see_the_names_that_load_late():
    tree = ast.parse(Path(jt.__file__).read_text("utf-8"))
    (branch,) = (node for node in tree.body if isinstance(node, ast.If))
    seen = {
        alias.asname: getattr(import_module(line.module), alias.name)
        for line in branch.body
        for alias in line.names
    }
    assert seen == {name: getattr(jt, name) for name in jt.__all__ if name != "__version__"}
