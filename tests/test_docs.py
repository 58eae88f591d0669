"""The manual's code runs, and its statements about the code hold."""

import ast
import re
import shlex
from pathlib import Path

import numpy as np
import pytest
import scipy.optimize

import nnlsfast as nf
from nnlsfast._cli import main
from nnlsfast._methods import catalogue

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```(python|sh)\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [
    page for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))) if BLOCK.search(page.read_text("utf-8"))
]
LAYERS = [
    "__init__ __main__",
    "_cli",
    "_files _tiled",
    "_deconvolve _nnls _denoise _richardson_lucy problems",
    "_solver psf",
    "_driver _noise",
    "_settings",
    "_result",
    "_report",
    "_methods _stopping",
    "_objective",
    "_terms",
    "_operators",
    "_checks",
    "_backend",
    "_atomic _extras _progress _version _warn _windows",
]


def run(page):
    names = {}
    for language, code in BLOCK.findall(page.read_text("utf-8")):
        if language == "python":
            exec(code, names)
        for line in code.splitlines() if language == "sh" else ():
            assert main(shlex.split(line)[1:]) == 0
    return names


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run(page)
    for picture in tmp_path.glob(f"{page.stem}.png"):
        assert (ROOT / "docs/images" / picture.name).exists()


def test_the_method_that_the_manual_adds_converges(monkeypatch, rng):
    monkeypatch.setitem(catalogue.methods._by_name, "exact", run(ROOT / "docs/architecture.md")["entry"])
    A, y = rng.random((30, 4)), rng.random(30)
    np.testing.assert_allclose(nf.solve(A, y, method="exact").x, scipy.optimize.nnls(A, y)[0], atol=1e-6)


def method_rows():
    for m in nf.methods.values():
        handles = {"Poisson": "poisson" in m.noise, "bounds": m.bounds, "signed": m.signed_operator}
        cells = [
            ", ".join(f"`{name}`" for name in (m.name, *m.aliases)),
            m.summary,
            " ".join(re.match(r"(\w+).*?(\d{4})", m.citation).groups()),
            ", ".join(name for name, does in handles.items() if does),
            "all" if len(m.penalties) == 3 else ", ".join(m.penalties),
            "yes" if m.converges else "no",
            ", ".join(f"`{name}`" for name in m.options),
        ]
        yield f"| {' | '.join(cells)} |"


def test_table_of_methods_is_the_catalogue():
    assert "---|\n" + "\n".join(method_rows()) + "\n\n" in (ROOT / "docs/methods.md").read_text("utf-8")


def test_imports_point_down_the_layers():
    depth = {name: k for k, layer in enumerate(LAYERS) for name in layer.split()}
    source = Path(nf.__file__).parent
    for path in source.rglob("*.py"):
        own = path.relative_to(source).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("nnlsfast"):
                for other in node.module.split(".")[1:2] or [alias.name for alias in node.names]:
                    assert other == own or depth[other] > depth[own], f"{path} imports {other}"
