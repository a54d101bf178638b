"""Print pip constraints that pin each requirement of ``make lowest`` to its lower bound."""

import itertools
import re
import tomllib
from pathlib import Path

PYPROJECT = Path(__file__).resolve().parents[1] / "pyproject.toml"
LOWER_BOUND = re.compile(r"(?P<name>[\w.-]+)[^;]*>=\s*(?P<version>[\w.]+)")


def main() -> None:
    project = tomllib.loads(PYPROJECT.read_text())["project"]
    extras = [needs for name, needs in project["optional-dependencies"].items() if name != "test"]
    for requirement in itertools.chain(project["dependencies"], *extras):
        if bound := LOWER_BOUND.match(requirement):
            print(f"{bound['name']}=={bound['version']}")


if __name__ == "__main__":
    main()
