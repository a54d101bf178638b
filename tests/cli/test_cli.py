import ast
import inspect
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from mmotvol import MartingaleSinkhornCalibrator, products, read_quotes
from mmotvol.cli import arguments, main
from mmotvol.cli.console import with_flags
from mmotvol.products.tables.terms import kinds


def test_help_imports_nothing_heavy():
    for words in (["--help"], ["fit", "--help"], ["--version"]):
        command = [sys.executable, "-X", "importtime", "-m", "mmotvol", *words]
        done = subprocess.run(command, capture_output=True, text=True, check=True)
        imported = {line.split("|")[-1].strip().split(".")[0] for line in done.stderr.splitlines()}
        assert "mmotvol" in done.stdout and "argparse" in imported
        assert not imported & {"numpy", "pandas", "sklearn", "scipy", "numba", "matplotlib", "QuantLib"}


def test_every_keyword_and_product_has_a_flag():
    keywords = {*inspect.signature(read_quotes).parameters, *MartingaleSinkhornCalibrator().get_params()}
    assert keywords - {"path", "verbose", "warm_start"} == {
        *arguments.READER,
        *arguments.MARKET,
        *arguments.SOLVER,
    }
    assert {name.title().replace("-", "") for name in kinds()} == {*products.__all__} - {
        "Book",
        "PathPayoff",
        "TermSheet",
        "TradingDays",
    }


def flags_in_hints(*folders):
    """The flags that the text in these packages would be given, leaving out docstrings."""
    flags = set()
    for folder in folders:
        for path in (Path(arguments.__file__).parents[1] / folder).rglob("*.py"):
            nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
            docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
            for node in set(nodes) - docstrings:
                if isinstance(node, ast.Constant) and isinstance(node.value, str) and " " in node.value:
                    flags.update(re.findall(r"--[a-z-]+", with_flags(node.value).removeprefix(node.value)))
    return flags


@pytest.mark.parametrize(
    ("command", "folders"),
    [("check", ["market", "readers"]), ("fit", ["market", "readers", "calibration"]), ("price", ["pricing"])],
)
def test_a_command_accepts_every_flag_that_its_hints_name(capsys, command, folders):
    with pytest.raises(SystemExit):
        main([command, "--help"])
    hinted = flags_in_hints(*folders)
    assert hinted and hinted <= set(re.findall(r"--[a-z-]+", capsys.readouterr().out))


def test_demo_prices_from_paths(run):
    result = run("demo --json")
    call = result["european"]
    assert (result["used"], result["missed"]) == (96, 0)
    assert abs(call["value"] - call["exact"]) < 4 * call["std_error"]
    assert 0.4 * call["value"] < result["asian"]["value"] < 0.8 * call["value"]


@pytest.mark.parametrize(
    ("line", "code", "message"),
    [
        ("fit absent.csv", 1, "absent.csv: No such file"),
        ("fit ~$absent.xlsx", 1, "~$absent.xlsx: No such file"),
        ("fit quotes.csv --tol -1", 1, "tol must be"),
        ("fit quotes.csv --rate 5", 1, "such as 0.05"),
        ("fit quotes.csv --spot abc", 2, "--spot"),
        ("fit quotes.csv --column strike", 2, "joined by"),
        ("fit quotes.csv -o absent/m.mmot", 1, "does not exist"),
        ("fit quotes.csv -o ./quotes.csv", 2, "overwrite the input"),
        ("fit quotes.csv --rows link.csv", 2, "overwrite the input"),
        ("fit -o crossed.csv quotes.csv", 2, "not hold a model by mmotvol"),
        ("check --rows crossed.csv quotes.csv", 2, "not hold a table of rows by mmotvol"),
        ("paths saved.mmot -n 5 -o quotes.csv", 2, "--force"),
        ("check quotes.csv --rows quotes.csv --force", 2, "overwrite the input"),
        ("fit quotes.csv -o same --report same", 2, "overwrite the output of -o"),
        ("fit quotes.csv --warm-start saved.mmot -o saved.mmot", 2, "overwrite the input"),
        ("fit quotes.csv crossed.csv", 2, "-o FOLDER"),
        ("fit quotes.csv crossed.csv -o m.mmot", 2, "names a folder"),
        ("check quotes.csv --rows quotes.csv", 2, "overwrite the input"),
        ("check saved.mmot", 1, "zip archive"),
        ("price quotes.csv --strike 1 --maturity 1", 1, "not a model file"),
        ("fit quotes.csv --rate 0.05 --rate 1=0.04", 2, "but not both"),
        ("fit quotes.csv --dividend-yield 1=high", 2, "--dividend-yield"),
        ("price saved.mmot --strike 100", 2, "needs --maturity"),
        ("price saved.mmot --strike -1 --maturity 1", 2, "strike"),
        ("price saved.mmot --strike 1 --maturity 1 --term cap=2", 2, "no term cap"),
        ("price saved.mmot --options quotes.csv --strike 1", 2, "for one product"),
        ("price saved.mmot --options saved.mmot", 1, "zip archive"),
        ("price saved.mmot --options quotes.csv -o quotes.csv", 2, "overwrite the input"),
        ("paths saved.mmot -n 0.5", 2, "--n-paths"),
        ("paths saved.mmot -n 5 -o saved.mmot", 2, "overwrite the input"),
        ("paths saved.mmot -n 5 -o p.xlsx", 2, ".csv or .npy"),
        ("paths saved.mmot -n 5 -o p.csv --horizon 1", 2, "--steps"),
        ("paths saved.mmot -n 5 -o p.csv --times nan", 1, "is not a date"),
        ("calibrate", 2, "invalid choice"),
    ],
)
def test_a_mistake_gets_a_message_and_changes_no_file(run, folder, line, code, message):
    os.link("quotes.csv", "link.csv")
    before = {path: path.read_bytes() for path in folder.iterdir()}
    out, err = run(line, code=code)
    assert out == "" and err.splitlines()[-1].startswith("error: ") and message in err
    assert message in run(f"{line} --json", code=code)["error"]
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


def test_stdout_holds_only_the_result(run, monkeypatch):
    fit = MartingaleSinkhornCalibrator.fit
    monkeypatch.setattr(MartingaleSinkhornCalibrator, "fit", lambda *args: print("chatter") or fit(*args))
    assert run("fit quotes.csv --json")["converged"] is True
    assert "\x1b" not in run("check", "\x1b[2J.csv", code=1)[1]
