"""The source has the layers that `docs/architecture.md` lists."""

import ast
import graphlib
import re
from pathlib import Path

import nnlsfast as nf

SOURCE = Path(nf.__file__).parent
MODULES = {
    ".".join(path.relative_to(SOURCE).with_suffix("").parts).removesuffix(".__init__"): ast.parse(path.read_bytes())
    for path in SOURCE.rglob("*.py")
}


def imported(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def own_imports(tree):
    names = [name.removeprefix("nnlsfast.") for name in imported(tree) if name.startswith("nnlsfast.")]
    return {name if name in MODULES else name.rpartition(".")[0] for name in names}


def test_imports_point_down_the_layers_of_the_manual():
    parts = (Path(__file__).parents[1] / "docs/architecture.md").read_text("utf-8").split("\n\n")
    table = next(part for part in parts if part.startswith("| Under"))
    rows = [re.findall(r"`(\w+)/?`", row.split("|")[1]) for row in table.splitlines()[2:]]
    depth = {name: k for k, row in enumerate([["__init__", "__main__"], *rows, ["_version"]]) for name in row}
    assert set(depth) == {module.partition(".")[0] for module in MODULES}
    for module, tree in MODULES.items():
        for other in own_imports(tree):
            mine, theirs = (name.partition(".")[0] for name in (module, other))
            assert mine == theirs or depth[theirs] > depth[mine], f"{module} imports {other}"


def test_no_import_cycle():
    order = graphlib.TopologicalSorter({module: own_imports(tree) for module, tree in MODULES.items()}).static_order()
    assert set(order) == set(MODULES)


def test_every_class_has_a_docstring():
    classes = [
        (name, node) for name, tree in MODULES.items() for node in ast.walk(tree) if isinstance(node, ast.ClassDef)
    ]
    assert [f"{name}.{node.name}" for name, node in classes if not ast.get_docstring(node)] == []


def test_only_the_compiler_and_cuda_import_numba():
    importers = {name for name, tree in MODULES.items() if any(one.startswith("numba") for one in imported(tree))}
    allowed = ("_runtime.compiler", "_backend.cuda", "_nnls.batch_cuda", "_nnls.compiled")
    assert importers and [name for name in importers if not name.startswith(allowed)] == []


def test_numbas_private_parts_are_named_in_two_modules_and_zarrs_in_none():
    private = re.compile(r"zarr\.core|numba\.core(?! import cgutils)")  # Numba's guide to extensions uses cgutils
    assert {name for name, tree in MODULES.items() if private.search(ast.unparse(tree))} == {
        "_backend.cuda.cache",
        "_runtime.compiler.pipeline",
    }
