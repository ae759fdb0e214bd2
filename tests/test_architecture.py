"""The rules of docs/architecture.md."""

import ast
from graphlib import TopologicalSorter
from importlib.util import resolve_name

from support import ROOT

#: From the bottom up. A part may import only from those before it.
LAYERS = [
    "_extras", "_backend", "_measures", "_validation", "_plot", "_result", "_operators", "_problem", "_losses",
    "methods", "_inputs", "_prepared", "_solve", "_path", "_prepare", "", "torch", "estimators", "_cli", "__main__",
]  # fmt: skip
FILES = {
    ".".join(file.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): file
    for file in (ROOT / "gcg_gpu").rglob("*.py")
}


def imports_of(module):
    """Within the package, late and type-only ones too."""
    file = FILES[module]
    package = module if file.name == "__init__.py" else module.rpartition(".")[0]
    for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.level:
            source = resolve_name("." * node.level + (node.module or ""), package)
            for name in node.names:
                yield f"{source}.{name.name}" if f"{source}.{name.name}" in FILES else source


def part_of(module):
    return [*module.split("."), ""][1]


def test_imports_point_down_with_no_circle():
    graph = {module: set(imports_of(module)) - {module} for module in FILES}
    TopologicalSorter(graph).prepare()
    for module, sources in graph.items():
        for source in sources:
            assert LAYERS.index(part_of(source)) <= LAYERS.index(part_of(module)), (module, source)


def test_each_seam_hides_what_is_behind_it():
    for module in FILES:
        for source in imports_of(module):
            if part_of(source) == "_losses":  # only the models that build a loss know which it is
                assert part_of(module) == "_losses" or module in {
                    "gcg_gpu._prepared.qp",
                    "gcg_gpu._prepared.lasso_model",
                    "gcg_gpu._prepared.likelihood_model",
                }
            if source.startswith("gcg_gpu.methods._auto"):
                assert part_of(module) == "methods", module


def test_compiled_code_is_in_the_back_end():
    sources = [file for file in (ROOT / "gcg_gpu").rglob("*") if file.suffix in (".c", ".h", ".cu", ".cuh")]
    assert sources and all("_backend" in file.parts for file in sources)
