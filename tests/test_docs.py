"""The examples in the docs, the notebooks at a reduced size, and the demo."""

import collections
import doctest
import inspect
import operator
import re
import shlex
import shutil
import sys

import matplotlib.pyplot as plt
import nbformat
import pyblp
import pytest

import jaxbertrand as jb
from jaxbertrand.__main__ import main
from tests.helpers import ROOT, quietly, run_python

EXAMPLE = re.compile(
    r"```(?:python\n(?P<program>[^`]*)|sh\njaxbertrand (?P<command>[^`]*))```\n"
    r"(?:\n```text\n(?P<shown>[^`]*)```)?"
)
"""A program or a command, and the output that is shown right below it."""
PAGES = [
    page
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    if EXAMPLE.search(page.read_text("utf-8"))
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_print_what_is_shown_and_no_warning(page, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("jaxbertrand.commands.merger.configure", lambda: None)
    monkeypatch.chdir(tmp_path)
    (tmp_path / "docs").mkdir()
    shutil.copy(ROOT / "docs/sample.csv", "docs")
    text = page.read_text("utf-8")
    examples = list(EXAMPLE.finditer(text))
    assert sum(bool(example["program"]) for example in examples) == text.count("```python")
    names = {"__name__": "example"}
    for example in examples:
        if example["program"]:
            exec(example["program"], names)
        else:
            assert main(shlex.split(example["command"].replace("\\\n", ""))) == 0
        printed = capsys.readouterr().out
        if shown := example["shown"]:
            leeway = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
            assert doctest.OutputChecker().check_output(shown, printed, leeway), printed


def test_the_architecture_page_names_files_and_tests_that_exist():
    page = (ROOT / "docs/architecture.md").read_text("utf-8")
    tests = "".join(path.read_text("utf-8") for path in ROOT.glob("tests/**/*.py"))
    names = re.findall(r"`(test_\w+)`", page)
    files = re.findall(r"`([\w/]+\.(?:py|cc))`", page)
    assert names and files
    assert [name for name in names if f"def {name}(" not in tests] == []
    assert [file for file in files if not any(ROOT.glob(f"jaxbertrand/**/{file}"))] == []


# The test makes these edits, so that the notebooks themselves stay as a reader would run them.
SMALLER = {
    "convergence": {"products = 993": "products = 60", ", jb.EtaFPI, jb.ZetaNewton]": "]"},
    "conjoint": {"draws = 300, 400": "draws = 30, 10"},
    "monte_carlo": {"key(0), 1000": "key(0), 40"},
    "fuel_standard": {"compare(panel, policy)": "compare(panel, policy, verify=False)"},
    "gpu": {"scale=1.0": "scale=0.01"},
    "merger": {"NEVO_PRODUCTS_LOCATION)": "NEVO_PRODUCTS_LOCATION).iloc[:48]"},
    "petrin": {"surveys=[survey]": "surveys=[survey], max_evaluations=2"},
}


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_notebooks_run_and_show_their_plots(path, monkeypatch):
    monkeypatch.setattr("jaxbertrand.configure", lambda cache=True: None)
    cells = [cell for cell in nbformat.read(path, 4).cells if cell.cell_type == "code"]
    program = "\n".join(cell.source for cell in cells)
    for full, small in SMALLER.get(path.stem, {}).items():
        assert full in program
        program = program.replace(full, small)
    plt.close("all")
    with quietly():
        exec(program, {"__name__": "notebook"})
    figures = [plt.figure(number) for number in plt.get_fignums()]
    for figure in figures:
        figure.canvas.draw()
        assert any(axes.has_data() for axes in figure.axes)
    plt.close("all")
    stored = [out for cell in cells for out in cell.outputs if "image/png" in out.get("data", {})]
    assert len(figures) == len(stored) > 0


def test_the_demo_runs_outside_the_checkout(tmp_path):
    result = run_python("-m", "jaxbertrand", cwd=tmp_path)
    assert result.returncode == 0, result.stderr
    assert "Products: 993" in result.stdout and "Converged in 1 of 1 markets" in result.stdout
    assert "s, warm." in result.stdout and "The whole run took" in result.stdout


@pytest.mark.filterwarnings("default::jaxbertrand.JaxBertrandWarning")
def test_the_demo_on_real_data_and_without_pyblp(monkeypatch, capsys):
    monkeypatch.setattr("jaxbertrand.commands.demo.configure", lambda: None)
    assert main(["--data", "nevo"]) == 0
    printed = capsys.readouterr().out
    assert "Converged in 94 of 94" in printed and "Note: 4 of 2256 implied costs" in printed
    assert main(["--data", "blp", "--estimate"]) == 0
    printed = capsys.readouterr().out
    assert "The objective is 497.33566" in printed and "Converged in 20 of 20" in printed
    monkeypatch.setitem(sys.modules, "pyblp", None)
    assert main(["--data", "blp"]) == 1 and "pip install" in capsys.readouterr().err


def pyblps_calls():
    """Each public name and method of PyBLP, with its options. Users build no results themselves."""
    calls = collections.defaultdict(set)
    for name in set(pyblp.__all__) - {"__version__"}:
        value = getattr(pyblp, name)
        is_result = re.fullmatch(r"\w+(Results|Progress|Problem)", name)
        calls[name] |= set(
            inspect.signature(value).parameters if callable(value) and not is_result else ()
        )
        for method, function in inspect.getmembers(value, inspect.isfunction):
            if inspect.isclass(value) and not method.startswith("_"):
                calls[method] |= set(inspect.signature(function).parameters) - {"self", "market_id"}
    calls["options"] = {name for name in vars(pyblp.options) if not name.startswith("_")}
    return calls


def test_every_call_and_option_of_pyblp_has_ours_or_is_said_to_be_unsupported():
    page = (ROOT / "docs/pyblp.md").read_text("utf-8")
    section = page[page.index("## Every call and option") : page.index("## Differences of")]
    listed = collections.defaultdict(set)
    names = ()
    for calls, options, ours in re.findall(r"^\|(.*)\|(.*)\|(.*)\|$", section, re.MULTILINE):
        if calls.strip() in ("Call", "---"):
            continue
        names = tuple(re.findall(r"`(\w+)`", calls)) if calls.strip() else names
        listed[names] |= set(re.findall(r"`(\w+)`", options))
        assert "`" in ours or "not supported" in ours
    assert listed.pop(()) == {"market_id"}
    theirs = pyblps_calls()
    assert sorted(name for names in listed for name in names) == sorted(theirs)
    for names, options in listed.items():
        assert options == set().union(*(theirs[name] for name in names)), names
    owners = {
        "jb": jb,
        "panel": jb.Panel,
        "estimates": jb.Estimates,
        "Specification": jb.Specification,
    }
    for owner, path in re.findall(rf"`({'|'.join(owners)})\.([\w.]+)", section):
        assert operator.attrgetter(path)(owners[owner]) is not None
