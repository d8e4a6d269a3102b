"""The package's modules import one another without a circle."""

import ast
import graphlib
from importlib.util import resolve_name

from program import ROOT

SOURCES = ROOT / "src" / "python"


def name_of(path):
    return ".".join(path.relative_to(SOURCES).with_suffix("").parts).removesuffix(".__init__")


def imports_in(path, modules):
    """Also those inside functions, or under TYPE_CHECKING."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            source = resolve_name("." * node.level + (node.module or ""), name_of(path.parent))
            for alias in node.names:
                yield f"{source}.{alias.name}" if f"{source}.{alias.name}" in modules else source


def test_no_module_imports_itself_through_others():
    modules = {name_of(path): path for path in (SOURCES / "ipf").rglob("*.py*") if path.suffix in (".py", ".pyi")}
    graph = {name: set(imports_in(path, modules)) & set(modules) for name, path in modules.items()}
    assert "ipf.compiler" in graph["ipf.model"]
    graphlib.TopologicalSorter(graph).prepare()  # its error names the circle
