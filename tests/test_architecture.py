"""The rules of docs/architecture.md. Imports inside functions, or only for types, count too."""

import ast
import graphlib
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
LAYERS = ["data", "io", "kernels", "models", "datasets", "inference", "plots", "cli"]
# These gather public names from several layers.
FACADES = {"seqzoo", "seqzoo.__main__", "seqzoo.bmc", "seqzoo.dynamics", "seqzoo.emissions"}
FAMILIES = ["hmm", "mixture", "blocks", "bmc"]


def import_graph(package):
    """From each module of a package to those of its modules that it imports."""
    paths = {}
    for path in package.rglob("*.py"):
        parts = path.relative_to(package.parent).with_suffix("").parts
        paths[".".join(parts).removesuffix(".__init__")] = path
    graph = {module: set() for module in paths}
    for module, path in paths.items():
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                graph[module].update(alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                assert node.level == 0, f"{module} has a relative import"
                for alias in node.names:
                    submodule = f"{node.module}.{alias.name}"
                    graph[module].add(submodule if submodule in paths else node.module)
        graph[module] &= paths.keys()
    return graph


def find_circle(graph):
    try:
        graphlib.TopologicalSorter(graph).prepare()
    except graphlib.CycleError as error:
        return error.args[1]
    return None


def level(module):
    """Any other module at the top is a helper, and lies below every layer."""
    if module in FACADES:
        return LAYERS.index("cli")
    layer = module.split(".")[1]
    return LAYERS.index(layer) if layer in LAYERS else -1


@pytest.fixture(scope="module")
def graph():
    return import_graph(ROOT / "seqzoo")


def test_imports_point_one_way(graph):
    upwards = [(a, b) for a, imported in graph.items() for b in imported if level(b) > level(a)]
    assert upwards == []


def test_no_modules_import_each_other_in_a_circle(graph):
    assert find_circle(graph) is None


@pytest.mark.parametrize(
    "closing",
    ["import zoo.a", "def late():\n    from zoo import a", "if TYPES:\n    from zoo.a import X"],
)
def test_a_circle_is_found_however_it_is_closed(tmp_path, closing):
    (package := tmp_path / "zoo").mkdir()
    sources = {"__init__": "", "a": "from zoo.b import Y", "b": "from zoo import c", "c": ""}
    for name, source in sources.items():
        (package / f"{name}.py").write_text(source)
    assert find_circle(import_graph(package)) is None
    (package / "c.py").write_text(closing)
    assert set(find_circle(import_graph(package))) == {"zoo.a", "zoo.b", "zoo.c"}


def test_generic_inference_imports_no_particular_model_or_container(graph):
    families = "|".join(FAMILIES)
    containers = "angles|counts|partitions|points|sequences|time_series"
    particular = re.compile(
        rf"seqzoo\.((models|kernels)\.({families})\b|data$|data\.({containers}))"
    )
    found = [
        (module, imported)
        for module in graph
        if module.startswith("seqzoo.inference") and ".methods" not in module
        for imported in graph[module]
        if particular.match(imported) or ".methods" in imported
    ]
    assert found == []


@pytest.mark.parametrize("family", FAMILIES)
def test_every_family_has_the_same_modules(graph, family):
    for name in ("model", "likelihood", "em", "predictive", "graph"):
        assert f"seqzoo.models.{family}.{name}" in graph


def test_every_path_in_the_architecture_page_exists():
    page = (ROOT / "docs/architecture.md").read_text("utf-8")
    paths = re.findall(r"`([\w/]+(?:/|\.py))`", page)
    folders = [ROOT, ROOT / "seqzoo", ROOT / "seqzoo/models/mixture"]
    assert len(paths) > 20
    assert [path for path in paths if not any((base / path).exists() for base in folders)] == []
