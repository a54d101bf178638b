"""The site that ``make docs`` builds. Its pages are written to read on GitHub too, and it fetches nothing."""

import posixpath
import re
from pathlib import Path

import mmotvol

ROOT = Path(__file__).resolve().parents[1]
ROOT_PAGES = {"README.md": "index", "CONTRIBUTING.md": "contributing", "CHANGELOG.md": "changelog"}
"""Files that GitHub wants outside docs/, and the page that shows each in the site."""
LOCAL_LINK = re.compile(r"(?<=\]\()[\w./-]+(?=[#)])")
"""The path in a Markdown link, without its anchor. An address with a scheme does not match."""

project = "mmotvol"
release = mmotvol.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "numpydoc"]

html_theme = "furo"
html_title = f"mmotvol {release}"
html_show_copyright = False
html_copy_source = False

smartquotes = False  # Quotation marks in a docstring are mostly Python's.
myst_heading_anchors = 3
toc_object_entries_show_parents = "hide"

autodoc_default_options = {"members": True, "special-members": "__call__"}
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # The docstrings give the types, in words that a reader knows.
numpydoc_show_class_members = False  # autodoc lists them already.


def show_root_pages(app, page, source):
    """Put a root file in place of its page's stub, and make all links relative to the site."""
    if app.env.doc2path(page).suffix != ".md":
        return
    folder = "docs"
    for name, home in ROOT_PAGES.items():
        if page == home:
            _, fence, contents = source[0].partition("```{toctree}")
            source[0] = f"{(ROOT / name).read_text(encoding='utf-8')}\n{fence}{contents}"
            folder = "."
    source[0] = LOCAL_LINK.sub(lambda link: path_in_site(folder, link[0]), source[0])


def path_in_site(folder, link):
    """A file that is no page, such as an example, becomes a download. A missing one is a warning."""
    path = posixpath.normpath(posixpath.join(folder, link))
    if path in ROOT_PAGES:
        return f"{ROOT_PAGES[path]}.md"
    return posixpath.relpath(path, "docs")


def skip_metadata_routing(app, what, name, member, skip, options):
    """scikit-learn adds these methods to every estimator, and their docstrings link to its own site."""
    return True if re.fullmatch(r"set_\w+_request", name) else None


def setup(app):
    app.connect("source-read", show_root_pages)
    app.connect("autodoc-skip-member", skip_metadata_routing)
