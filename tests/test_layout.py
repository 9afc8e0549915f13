"""Imports go one way through the package's folders, and no files import each other in a circle."""

import ast
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parent.parent / "jaxtrack"
# Each folder may import only from itself and from those before it.
ORDER = (
    *("physics", "detector", "kalman", "tracks", "tables", "ordering", "measurements"),
    *("simulation", "inference", "theory", "runtime", "calibration", "fitting"),
    *("design", "io", "codegen", "exporting", "jobs", "analysis", "plot", "cli"),
)
# These offer the whole package, so they come last. All other top-level files come first.
ENTRY_POINTS = ("jaxtrack", "jaxtrack.__main__", "jaxtrack.spine")


def import_graph(package):
    """The package's modules that each of its modules imports, wherever in the file it does so."""
    files = {
        ".".join(path.relative_to(package.parent).with_suffix("").parts): path
        for path in package.rglob("*.py")
    }
    modules = {name.removesuffix(".__init__") for name in files}
    graph = {}
    for name, path in files.items():
        module, imported = name.removesuffix(".__init__"), set()
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            imported.update(defining_module(one, modules) for one in imported_names(node, name))
        graph[module] = imported - {None, module}
    return graph


def imported_names(node, importer):
    if isinstance(node, ast.Import):
        return [alias.name for alias in node.names]
    if isinstance(node, ast.ImportFrom):
        base = importer.split(".")[: -node.level] if node.level else []
        base += [node.module] if node.module else []
        return [".".join([*base, alias.name]) for alias in node.names]
    if isinstance(node, ast.Call) and ast.unparse(node.func).endswith("import_module"):
        return [str(first.value) for first in node.args[:1] if isinstance(first, ast.Constant)]
    return []


def defining_module(name, modules):
    """The longest start of a dotted name that is a module. None if it is another package's."""
    while name and name not in modules:
        name = name.rpartition(".")[0]
    return name or None


def rank(module):
    if module in ENTRY_POINTS:
        return len(ORDER)
    folder = module.split(".")[1]
    return ORDER.index(folder) if folder in ORDER else -1


def wrong_way(graph):
    pairs = ((module, target) for module, targets in graph.items() for target in targets)
    return sorted(f"{one} imports {other}" for one, other in pairs if rank(other) > rank(one))


def circles(graph):
    """Circles of imports. Each is cut once it is found, so that it hides no separate one."""
    left, found = {module: sorted(graph[module]) for module in sorted(graph)}, []
    while True:
        try:
            TopologicalSorter(left).prepare()
        except CycleError as error:
            circle = error.args[1][::-1]
            found.append(" imports ".join(circle))
            left[circle[0]].remove(circle[1])
        else:
            return found


@pytest.fixture(scope="module")
def graph():
    return import_graph(PACKAGE)


def test_every_folder_has_its_place_in_the_order():
    paths = (path.relative_to(PACKAGE) for path in PACKAGE.rglob("*.py"))
    assert {path.parts[0] for path in paths if len(path.parts) > 1} == set(ORDER)


def test_imports_go_one_way(graph):
    faults = wrong_way(graph)
    assert not faults, "\n".join(faults)


def test_no_files_import_each_other_in_a_circle(graph):
    faults = circles(graph)
    assert not faults, "\n".join(faults)


def made_up_graph(folder, sources):
    empty = dict.fromkeys(["__init__.py", "io/__init__.py", "io/text.py"], "")
    for name, source in (empty | sources).items():
        path = folder / "jaxtrack" / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(source, "utf-8")
    return import_graph(folder / "jaxtrack")


@pytest.mark.parametrize(
    ("source", "target"),
    [
        ("import jaxtrack.io.text", "jaxtrack.io.text"),
        ("import jaxtrack as jt", "jaxtrack"),
        ("from jaxtrack.io.text import write", "jaxtrack.io.text"),
        ("from jaxtrack.io import text", "jaxtrack.io.text"),
        ("from jaxtrack import io", "jaxtrack.io"),
        ("from jaxtrack import read", "jaxtrack"),
        ("from ...io import text", "jaxtrack.io.text"),
        ("def late():\n    from jaxtrack.io import read", "jaxtrack.io"),
        ("importlib.import_module('jaxtrack.io')", "jaxtrack.io"),
    ],
)
def test_every_form_of_import_is_seen_in_a_sub_package(tmp_path, source, target):
    graph = made_up_graph(tmp_path, {"physics/inner/deep.py": source})
    assert wrong_way(graph) == [f"jaxtrack.physics.inner.deep imports {target}"]


def test_a_circle_that_closes_late_is_seen(tmp_path):
    sources = {"io/a.py": "from . import b", "io/b.py": "def late():\n    import jaxtrack.io.a"}
    assert circles(made_up_graph(tmp_path, sources)) == [
        "jaxtrack.io.a imports jaxtrack.io.b imports jaxtrack.io.a"
    ]
