"""The package's shape. Run as a script, this writes the list of public signatures again."""

import ast
import graphlib
import inspect
import os
import pydoc
import re
import subprocess
import sys
import textwrap
from importlib.util import resolve_name
from pathlib import Path

import pytest

import fdspde
from fdspde import testing

ROOT = Path(fdspde.__file__).parent
DOCS = Path(__file__).parents[1] / "docs"
MANUAL_COLUMNS = 76
PINNED = Path(__file__).with_name("public_api.txt")
PUBLIC = {f"{m.__name__}.{name}": getattr(m, name) for m in (fdspde, testing) for name in m.__all__}


def imports():
    """Each module, with the modules of the package that it imports."""
    files = {
        ".".join(f.relative_to(ROOT.parent).with_suffix("").parts): f for f in ROOT.rglob("*.py")
    }
    graph = {}
    for name, file in files.items():
        graph[name] = set()
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom):
                base = resolve_name("." * node.level + (node.module or ""), name.rpartition(".")[0])
                for alias in node.names:
                    candidates = f"{base}.{alias.name}", base, f"{base}.__init__"
                    graph[name].update([found for found in candidates if found in files][:1])
    return graph


# From the bottom up. A part may import those before it, and the framework.
PRICING = [
    "errors",
    "display",
    "market",
    "models",
    "contracts",
    "methods",
    "risk",
    "contest",
    "books",
    "pricer",
    "calibration",
    "storage",
]


def part(module):
    return module.split(".")[2] if module.startswith("fdspde.pricing.") else None


def test_imports_run_one_way():
    graph = imports()
    assert "fdspde.solver.backward" in graph["fdspde.pricing.methods.mixed.scheme"]
    graphlib.TopologicalSorter(graph).prepare()  # raises on a cycle
    for name, used in graph.items():
        parts = set(map(part, used)) - {None, part(name)}
        if ".kernels." in name:
            assert all(".kernels." in other for other in used), name
        elif part(name) == "estimation":  # it knows no finance
            assert parts <= {"errors"}, name
        elif part(name) in PRICING:
            below = PRICING[: PRICING.index(part(name))]
            assert parts <= {*below, *["estimation"] * ("contracts" in below)}, name
        elif name not in ("fdspde.__init__", "fdspde.testing.contracts", "fdspde.testing.models"):
            assert not parts, name
            assert part(name) in (None, "__init__"), name


def test_methods_read_a_contracts_terms_and_never_its_type():
    kinds = {name for name, thing in vars(fdspde).items() if is_concrete_contract(thing)}
    assert {"European", "Autocallable"} <= kinds
    for folder in ("methods", "estimation", "risk"):
        for file in (ROOT / "pricing" / folder).rglob("*.py"):
            nodes = list(ast.walk(ast.parse(file.read_text(encoding="utf-8"))))
            built = {id(node.func) for node in nodes if isinstance(node, ast.Call)}
            named = {n.id for n in nodes if isinstance(n, ast.Name) and id(n) not in built}
            assert not named & kinds, file


def is_concrete_contract(thing):
    return (
        inspect.isclass(thing)
        and issubclass(thing, fdspde.Contract)
        and thing is not fdspde.Contract
    )


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    bare = [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]
    return str(inspect.Signature(bare))


def signatures():
    lines = []
    for name, thing in sorted(PUBLIC.items()):
        constructed = inspect.isfunction(thing) or inspect.isfunction(thing.__init__)
        constructed &= thing not in (fdspde.Operators, fdspde.Result, fdspde.Step)  # not by users
        constructed &= thing not in (fdspde.Sensitivities, fdspde.CashFlowTable, fdspde.BookResult)
        lines.append(name + (signature(thing) if constructed else ""))
        if inspect.isclass(thing):
            lines += [f"    {field}" for field in getattr(thing, "_fields", ())]
            for member, value in vars(thing).items():
                function = getattr(value, "__func__", value)
                if member.startswith("_") or ":meta private:" in (function.__doc__ or ""):
                    continue
                if inspect.isfunction(function):
                    lines.append(f"    {member}{signature(function)}")
                elif isinstance(value, property):
                    lines.append(f"    {member}")
    return "\n".join(lines) + "\n"


def test_public_names_and_signatures_are_pinned():
    assert signatures() == PINNED.read_text()


def test_every_public_name_is_in_the_manual_with_an_example():
    listed = (DOCS / "api.rst").read_text().split()
    for name, thing in PUBLIC.items():
        assert name.rpartition(".")[2] in listed
        assert ">>>" in thing.__doc__, name


def test_help_does_not_spell_out_numpys_types():
    # The cure is `from __future__ import annotations` in the module that defines the signature.
    for name, thing in PUBLIC.items():
        text = pydoc.render_doc(thing, renderer=pydoc.plaintext)
        assert "numpy._typing" not in text, name
        assert "numpy.ndarray[" not in text, name


def test_the_manuals_code_is_narrow_enough_not_to_scroll():
    pages = [page.read_text("utf-8") for page in DOCS.glob("*.rst")]
    assert pages
    lines = []
    for text in (*pages, *(thing.__doc__ for thing in PUBLIC.values())):
        lines += re.findall(r"^ *((?:>>>|\.\.\.) .*)", text, re.M)
        for block in re.findall(
            r"^\.\. (?:testcode|code-block)::.*\n((?:   .*\n|\n)+)", text, re.M
        ):
            lines += textwrap.dedent(block).splitlines()
    assert not [line for line in lines if len(line) > MANUAL_COLUMNS]


@pytest.mark.slow
def test_kernels_run_where_no_cache_can_be_written():
    # Numba finds no folder when it has no way to look for one.
    code = (
        "from numba.core import caching\n"
        "caching.CacheImpl._locator_classes = []\n"
        "from fdspde.common.arrays import matmul, np\n"
        "print(matmul(np.ones((1, 2)), np.ones((2, 1))).item())"
    )
    assert float(subprocess.check_output([sys.executable, "-c", code])) == 2


@pytest.mark.slow
@pytest.mark.parametrize("terminal", [True, False])
def test_a_terminal_is_told_once_that_kernels_are_being_compiled(terminal, tmp_path):
    code = (
        "import gc, sys\n"
        f"sys.stderr.isatty = lambda: {terminal}\n"
        "import numpy as np\n"
        "from fdspde.kernels import interpolation, sobol\n"
        "sobol.bisections(4), interpolation.interpolate(*[np.arange(2.0)] * 3)\n"
        "assert gc.isenabled()"
    )
    env = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA_")}
    env["NUMBA_CACHE_DIR"] = str(tmp_path)

    def notices():
        command = [sys.executable, "-c", code]
        run = subprocess.run(command, env=env, capture_output=True, text=True, check=True)
        return run.stderr.count("compiling")

    assert notices() == terminal
    assert not terminal or notices() == 0  # the second run finds them on disk


if __name__ == "__main__":
    PINNED.write_text(signatures())
