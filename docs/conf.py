"""The site. Its sources are Markdown that reads well on a git host, so what only Sphinx needs is added here."""

import re
import shutil
import sys
from importlib import metadata
from pathlib import Path

import pandapower

import pandapower_upgrade

DOCS = Path(__file__).parent
README = DOCS.parent / "README.md"

project = html_title = "pandapower-upgrade"
release = metadata.version(project)
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_show_copyright, html_show_sourcelink = "furo", False, False
html_static_path, html_css_files = ["site.css"], ["site.css"]

myst_heading_anchors = 3
myst_fence_as_directive = ["math"]
nb_execution_mode = "off"  # tests/test_docs.py runs them

default_role = "literal"  # docstrings mark code as Markdown does
smartquotes = False  # quoted words are mostly values to be typed
napoleon_use_ivar = True
autodoc_member_order = "bysource"
maximum_signature_line_length = 100
toc_object_entries_show_parents = "hide"
sys.modules |= {"pp": pandapower, "pp.upgrade": pandapower_upgrade}  # so that names appear as users write them

# Sphinx reads only what lies below its source folder.
shutil.rmtree(DOCS / "tutorials", ignore_errors=True)
shutil.copytree(DOCS.parent / "tutorials", DOCS / "tutorials", ignore=shutil.ignore_patterns(".*"))


def front_page() -> str:
    """The README. Its table of pages gives the sidebar, with a bold row for each heading."""
    text = README.read_text("utf-8").replace("](docs/", "](")
    parts = re.split(
        r"^\| \*\*(.+?)\*\* \|", re.split(r"^## ", text.split("## Documentation")[1], flags=re.M)[0], flags=re.M
    )
    for caption, rows in zip(parts[1::2], parts[2::2], strict=True):
        text += toctree(re.findall(r"^\| \[(.+?)\]\((.+?)\)", rows, re.M), f":caption: {caption}")
    return text


def toctree(links: list[tuple[str, str]], option: str = "") -> str:
    entries = "".join(f"{title} <{target}>\n" for title, target in links)
    return f"\n```{{toctree}}\n:hidden:\n{option}\n\n{entries}```\n"


def autodoc(listed: re.Match) -> str:
    """A line of names in api.md becomes their documentation."""
    directives = ""
    for name in re.findall(r"`(\w+)`", listed[0]):
        found = getattr(pandapower_upgrade, name)
        if name == "hookimpl":  # its docstring is pluggy's
            directives += (
                f".. decorator:: pp.upgrade.{name}\n\n   Marks a function or method as a hook of a plugin.\n\n"
            )
        elif not isinstance(found, type):
            directives += f".. autofunction:: pp.upgrade.{name}\n"
        elif issubclass(found, Exception):
            directives += f".. autoexception:: pp.upgrade.{name}()\n"
        else:
            made_by_us = "()" if name in ("Plan", "Bid") or name.endswith("Result") else ""
            members = "   :members:\n"
            directives += f".. autoclass:: pp.upgrade.{name}{made_by_us}\n{members}"
    return f"```{{eval-rst}}\n{directives}```\n"


def adapt(app, page: str, source: list[str]) -> None:
    source[0] = front_page() if page == "index" else source[0].replace("](../tutorials/", "](tutorials/")
    if page == "api":
        source[0] = re.sub(r"(^- `.*\n)+", autodoc, source[0], flags=re.M)
    if page == "tutorials":
        source[0] += toctree(re.findall(r"\[(.+?)\]\((.+?\.ipynb)\)", source[0]))


def plain_arrays(app, kind, name, found, options, *signature: str | None) -> tuple:
    """NumPy's aliases expand to types that nobody can read."""
    return tuple(part and re.sub(r"(ndarray)\[tuple\[.*?\], .*?dtype\[.*?\]\]", r"\1", part) for part in signature)


def is_hook(app, kind, name: str, *_) -> bool | None:
    """Users pass a built-in policy, and never call its hooks."""
    return name.startswith("upgrade_") or None


def setup(app) -> None:
    app.connect("autodoc-process-signature", plain_arrays)
    app.connect("autodoc-skip-member", is_hook)
    app.connect("source-read", adapt)
    app.connect("env-get-outdated", lambda *_: ["index"])  # Sphinx does not know that it depends on the README
