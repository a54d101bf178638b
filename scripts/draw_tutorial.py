"""Run the tutorial's Python blocks, and put the pictures that they save into docs/images.

python scripts/draw_tutorial.py

A block that saves NAME.png gives docs/images/tutorial_NAME.png. The README shows one of them too.
"""

import contextlib
import re
import shutil
import tempfile
from pathlib import Path

import matplotlib

DOCS = Path(__file__).resolve().parents[1] / "docs"


def main() -> None:
    matplotlib.use("agg")
    page = (DOCS / "tutorial.md").read_text(encoding="utf-8")
    program = "\n".join(re.findall(r"^```python\n(.*?)^```$", page, re.DOTALL | re.MULTILINE))
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        exec(program, {})
        for picture in Path(folder).glob("*.png"):
            shutil.copyfile(picture, DOCS / "images" / f"tutorial_{picture.name}")


if __name__ == "__main__":
    main()
