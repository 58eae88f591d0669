"""The manual's code runs, and its statements about the code hold."""

import re
import shlex
from pathlib import Path

import numpy as np
import pytest
import scipy.optimize

import nnlsfast as nf
from nnlsfast._cli import main

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```(python|sh)\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [
    page for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))) if BLOCK.search(page.read_text("utf-8"))
]


def run(page):
    names = {}
    for language, code in BLOCK.findall(page.read_text("utf-8")):
        if language == "python":
            exec(code, names)
        for line in code.splitlines() if language == "sh" else ():
            assert main(shlex.split(line)[1:]) == 0
    return names


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run(page)
    for picture in tmp_path.glob(f"{page.stem}.png"):
        assert (ROOT / "docs/images" / picture.name).exists()


def test_the_manuals_fista_is_the_built_in_one(rng):
    page, A, y = ROOT / "docs/extending.md", rng.random((30, 4)), rng.normal(size=30)
    own, ours = (nf.solve(A, y, method=method) for method in (run(page)["fista"], "fista"))
    assert (own.method, own.nit) == ("my-fista", ours.nit)
    np.testing.assert_allclose(own.x, scipy.optimize.nnls(A, y)[0], atol=1e-7)


def method_rows():
    for m in nf.methods.values():
        handles = {"Poisson": "poisson" in m.noise, "bounds": m.bounds, "signed": m.signed_operator}
        cells = [
            ", ".join(f"`{name}`" for name in (m.name, *m.aliases)),
            m.summary,
            " ".join(re.match(r"(\w+).*?(\d{4})", m.citation).groups()),
            ", ".join(name for name, does in handles.items() if does),
            "all" if m.penalty == "any" else ", ".join(m.penalties),
            "yes" if m.converges else "no",
            ", ".join(f"`{name}`" for name in m.options),
        ]
        yield f"| {' | '.join(cells)} |"


def test_table_of_methods_is_that_of_the_code():
    assert "---|\n" + "\n".join(method_rows()) + "\n\n" in (ROOT / "docs/methods.md").read_text("utf-8")
