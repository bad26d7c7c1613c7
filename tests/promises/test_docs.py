"""The docs against the product. test_installs.py also runs their shell commands."""

import ast
import re
import shlex

import pytest
import typer.main

import reference_pages
import results
from fleetlqr.aggregation import RULES
from fleetlqr.scenario.loading import known_keys, load_scenario
from fleetlqr_cli.main import app
from fleetlqr_client.attacks import ATTACKS
from support.docs import PAGES, blocks
from support.processes import free_address
from support.runs import ROOT

COMMANDS = typer.main.get_command(app).commands


def pages_with(language):
    found = [page for page in PAGES if blocks(page, language)]
    return pytest.mark.parametrize("page", found, ids=lambda page: page.name)


def commands(page):
    lines = "".join(blocks(page, "sh")).replace("\\\n", " ").splitlines()
    words = (shlex.split(line.rstrip(" &"), comments=True) for line in lines)
    return [arguments[1:] for arguments in words if arguments[:1] == ["fleetlqr"]]


@pages_with("python")
def test_python_examples_run(page, processes, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    code, address = "\n".join(blocks(page, "python")), free_address()
    server = None
    if "127.0.0.1:50051" in code:
        (arguments,) = (words for words in commands(page) if words[0] == "server")
        server = processes.start(*arguments, "--listen", address)
    exec(compile(code.replace("127.0.0.1:50051", address), page.name, "exec"), {})
    assert bool(capsys.readouterr().out) == ("print(" in code)
    if server is not None:
        server.expect()


@pages_with("toml")
def test_scenario_examples_load(page, tmp_path):
    for text in blocks(page, "toml"):
        (tmp_path / "example.toml").write_text(text)
        assert load_scenario(tmp_path / "example.toml") != load_scenario()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_commands_parse_and_links_lead_somewhere(page):
    for name, *arguments in commands(page):
        assert COMMANDS[name].make_context(name, arguments).params
    for target in re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text()):
        assert (page.parent / target).exists(), target


@pytest.mark.parametrize(
    ("page", "names"),
    [
        ("docs/reference/scenario.md", [f"`{key.split('.')[-1]}`" for key in known_keys()]),
        ("docs/reference/attacks.md", [f"`{name}`" for name in ATTACKS]),
        ("docs/reference/rules.md", [f"`{name}`" for name in RULES]),
        ("docs/reference/commands.md", [f"## {name}" for name in COMMANDS]),
        ("README.md", [f"({page.relative_to(ROOT)})" for page in PAGES[1:]]),
    ],
    ids=["keys", "attacks", "rules", "commands", "pages"],
)
def test_the_reference_is_complete(page, names):
    text = (ROOT / page).read_text()
    assert [name for name in names if name not in text] == []


def test_the_generated_pages_are_up_to_date():
    stale = [
        path.name for path, text in reference_pages.pages().items() if path.read_text() != text
    ]
    assert not stale, "run `make reference`"


def test_the_page_of_results_shows_the_stored_figures():
    assert results.PAGE.read_text() == results.page(), "run benchmarks/results.py"


def functions_in(node, prefix=""):
    for child in node.body:
        if isinstance(child, ast.ClassDef):
            yield from functions_in(child, f"{child.name}.")
        elif isinstance(child, ast.FunctionDef):
            yield prefix + child.name


@pytest.mark.parametrize(("algorithm", "length"), [(1, 13), (2, 11)])
def test_each_line_of_the_papers_algorithms_leads_to_a_function(algorithm, length):
    text = (ROOT / "docs/explanation/method.md").read_text()
    table = text.partition(f"| Algorithm {algorithm} |")[2].partition("\n\n")[0]
    lines = []
    for row in table.splitlines()[2:]:
        lines += map(int, row.split("|")[1].split(","))
        links = re.findall(r"\[`([\w.]+)`\]\(\.\./\.\./([^)]+)\)", row)
        assert links, row
        for name, path in links:
            assert name in functions_in(ast.parse((ROOT / path).read_text())), row
    assert sorted(lines) == list(range(1, length + 1))
