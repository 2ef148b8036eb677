"""The source keeps the shape that docs/architecture.md describes."""

import ast
import functools
import graphlib
import re
from collections import Counter
from pathlib import Path

import pytest

import sr3gpu

ROOT = Path(sr3gpu.__file__).parent
MODULES = {
    ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__"): path
    for path in ROOT.rglob("*.py")
}
# Within each package, a part may import only the parts before it.
LAYERS = {
    "sr3gpu": "_types _phantom _foreign _records _checks backends operators regularizers losses "
    "solvers pareto analysis tomo problems plot cli __main__",
    "sr3gpu.solvers": "result problem stages steps stopping algorithms driver select "
    "series path log_grid automatic through_numpy lsqr api",
    "sr3gpu.tomo": "statistics representative geometry projection priors reconstructor "
    "io corrections alignment choosing reconstruction checking pipeline volume",
}
OTHER_LIBRARIES = {"_load_overload", "_replace", "_asdict", "_fields", "_getframe", "_cache"}
MOST_FILES, MOST_ASKING = 16, 10


@functools.cache
def nodes(module):
    return list(ast.walk(ast.parse(MODULES[module].read_text("utf-8"))))


def imports(module):
    """Wherever they stand: in functions and for type checking too."""
    found = set()
    for node in nodes(module):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            names = [f"{node.module}.{alias.name}" for alias in node.names]
            found |= {name if name in MODULES else node.module for name in names}
    return found & MODULES.keys() - {"sr3gpu"}  # which loads its names on first use


@pytest.mark.parametrize("package", LAYERS)
def test_imports_point_one_way(package):
    def rank(module):
        return LAYERS[package].split().index(module.removeprefix(f"{package}.").split(".")[0])

    inside = {module for module in MODULES if module.startswith(f"{package}.")}
    pairs = [(module, used) for module in inside for used in imports(module) & inside]
    assert not [(module, used) for module, used in pairs if rank(used) > rank(module)]


def test_no_imports_form_a_circle():
    order = graphlib.TopologicalSorter({module: imports(module) for module in MODULES})
    assert set(order.static_order()) == set(MODULES)


def test_no_module_reads_anothers_private_names():
    def foreign(module):
        own, used = set(OTHER_LIBRARIES), set()
        for node in nodes(module):
            if isinstance(node, ast.FunctionDef | ast.ClassDef):
                own.add(node.name)
            elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
                own.add(node.id)
            elif isinstance(node, ast.Attribute):
                (own if isinstance(node.ctx, ast.Store) else used).add(node.attr)
            elif isinstance(node, ast.ImportFrom):
                used |= {a.name for a in node.names if f"{node.module}.{a.name}" not in MODULES}
        return {name for name in used - own if name.startswith("_") and not name.endswith("__")}

    assert not {module: names for module in MODULES if (names := foreign(module))}


def test_no_folder_is_crowded():
    counts = Counter(path.parent.relative_to(ROOT).as_posix() for path in MODULES.values())
    assert {folder for folder, count in counts.items() if count > MOST_FILES} <= {"backends/cpu"}


def test_few_lines_ask_whether_a_scan_is_a_cone():
    asks = re.compile(r"crosses_slices|is_cone|isinstance\(.*(VectorGeometry|ConeBeam|Cone)\b")
    # The migration reads a key of that name.
    own = "geometry", "projection", "partitions", "migration.py"
    paths = [path for path in MODULES.values() if not set(path.parts[-2:]) & set(own)]
    lines = [line for path in paths for line in path.read_text("utf-8").splitlines()]
    assert len([*filter(asks.search, lines)]) <= MOST_ASKING
