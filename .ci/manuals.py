"""Run the programs of each released manual on the installed package.

``python .ci/manuals.py`` runs them. ``python .ci/manuals.py COMMIT NAME`` records a release's
programs in ``manuals/NAME.txt``, so that running them needs no git history. A program is all the
examples of one page or of one docstring. One that an earlier release has too is not kept twice.

A seed's bits may change between releases, and a rounded price with them. So a decimal number may
differ by one unit in the last place that the manual printed. All else must match, as it must under
Sphinx: up to white space, an ellipsis, and the wording of an exception.
"""

import ast
import doctest
import re
import subprocess
import sys
import textwrap
from decimal import Decimal
from pathlib import Path

STORE = Path(__file__).with_name("manuals")
HEADING = "#### "
FLAGS = doctest.ELLIPSIS | doctest.IGNORE_EXCEPTION_DETAIL | doctest.NORMALIZE_WHITESPACE
DECIMAL = re.compile(r"(-?\d+\.\d*(?:e[-+]?\d+)?)")

# A testcode directive, and the testoutput that may follow it.
INDENTED = r"((?:(?:   .*)?\n)+)"
TESTCODE = re.compile(rf"^\.\. testcode::\n{INDENTED}(?:\.\. testoutput::\n{INDENTED})?", re.M)

# What every manual has told its reader to assume.
SETUP = """
import matplotlib
import numpy as np
import fdspde as fd

matplotlib.use("agg")
model = fd.InverseGamma(spot=100, rate=0.01, v0=0.2, kappa=5, theta=0.18, vol_of_vol=0.9, rho=-0.35)
put = fd.European(fd.Put(strike=100), maturity=0.5)
"""


def stored():
    """The title and the text of each recorded program."""
    for file in sorted(STORE.glob("*.txt")):
        for section in file.read_text(encoding="utf-8").split(HEADING)[1:]:
            title, _, program = section.partition("\n")
            yield f"{file.stem}: {title}", program


def prompted(source):
    """Python source as it is typed at the prompt."""
    first, *rest = source.strip().splitlines()
    return "".join([f">>> {first}\n", *(f"... {line}\n" for line in rest if line.strip())])


def as_doctest(directive):
    """A testcode directive as doctests. All that it prints is expected after its last statement."""
    code, output = (textwrap.dedent(part or "") for part in directive.groups())
    if output.strip():
        output = re.sub(r"^:options:.*", "", output, flags=re.M).strip()
        return prompted(f'exec(r"""\n{code}""")') + output + "\n\n"
    statements = ast.parse(code).body
    for statement in statements:
        if isinstance(statement, ast.Expr):  # the prompt would print its value
            statement.value = ast.parse(f"_ = {ast.unparse(statement.value)}").body[0]
    return "".join(prompted(ast.unparse(statement)) for statement in statements) + "\n"


def texts(commit):
    """The pages and the docstrings of a commit."""

    def git(*arguments):
        return subprocess.check_output(["git", *arguments], encoding="utf-8")

    for path in git("ls-tree", "-r", "--name-only", commit, "docs", "fdspde").split():
        if path.endswith(".rst"):
            yield path, TESTCODE.sub(as_doctest, git("show", f"{commit}:{path}"))
        elif path.endswith(".py"):
            for node in ast.walk(ast.parse(git("show", f"{commit}:{path}"))):
                if isinstance(node, ast.ClassDef | ast.FunctionDef):
                    yield node.name, ast.get_docstring(node) or ""


def record(commit, name):
    known = {program for title, program in stored() if not title.startswith(f"{name}:")}
    sections = [f"The programs of the manual at {commit}, as .ci/manuals.py recorded them.\n"]
    for title, text in texts(commit):
        examples = doctest.DocTestParser().get_examples(text)
        program = "".join(prompted(example.source) + example.want for example in examples)
        if program and program not in known:
            sections.append(f"{HEADING}{title}\n{program}")
    (STORE / f"{name}.txt").write_text("".join(sections), encoding="utf-8")


class LastPlaceChecker(doctest.OutputChecker):
    """Accepts a decimal number that is one unit off in its last printed place."""

    def check_output(self, want, got, optionflags):
        wanted, parts = DECIMAL.findall(want), DECIMAL.split(got)
        if len(wanted) == len(parts[1::2]):
            for k, text in enumerate(wanted):
                expected, found = Decimal(text), Decimal(parts[2 * k + 1])
                # Python prints round(5.80, 2) as 5.8, so the longer of the two shows the place.
                place = min(expected.as_tuple().exponent, found.as_tuple().exponent)
                if abs(found - expected) <= Decimal(10) ** place:
                    parts[2 * k + 1] = text
        check = super().check_output
        return check(want, got, optionflags) or check(want, "".join(parts), optionflags)


def run():
    runner = doctest.DocTestRunner(LastPlaceChecker(), verbose=False, optionflags=FLAGS)
    for title, program in stored():
        names = {"__name__": "__main__"}
        exec(SETUP, names)
        runner.run(doctest.DocTestParser().get_doctest(program, names, title, title, 0))
    print(f"Released manuals: {runner.failures} of {runner.tries} examples failed.")
    return runner.failures > 0 or runner.tries == 0


if __name__ == "__main__":
    sys.exit(record(*sys.argv[1:]) if sys.argv[1:] else run())
