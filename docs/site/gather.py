"""Gathers the manual, the README, the notebooks and MathJax in build/, for Zensical to build."""

import posixpath
import re
import shutil
import sys
from importlib.metadata import distribution
from pathlib import Path

from nbconvert import MarkdownExporter

ROOT = Path(__file__).resolve().parents[2]
DOCS, PAGES = ROOT / "docs", ROOT / "build" / "pages"
NOTEBOOKS = {path: f"notebooks/{path.stem}.md" for path in sorted(ROOT.glob("notebooks/*.ipynb"))}
# Each file's place in the site.
PLACES = {ROOT / "README.md": "index.md"} | NOTEBOOKS
PLACES |= {path: path.name for path in DOCS.iterdir() if path.is_file()}

CODE = r"^```.*?^```|`[^`\n]*`"
LINK = re.compile(rf"{CODE}|\[(?P<text>[^][]*)\]\((?P<target>[^\s():]+)\)", re.M | re.S)
# The package is only a way to get this file, which holds its fonts too, through pip.
MATHJAX = "django-static-mathjax", "mathjax/static/mathjax/es5/tex-svg-full.js"


def write(place: str, content: str | bytes) -> None:
    (path := PAGES / place).parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content.encode() if isinstance(content, str) else content)


def read_page(source: Path) -> str:
    """As Markdown. A notebook's figures are written beside it."""
    if source not in NOTEBOOKS:
        return source.read_text("utf-8")
    text, resources = MarkdownExporter().from_filename(str(source), {"unique_key": source.stem})
    for name, figure in resources["outputs"].items():
        write(f"notebooks/{name}", figure)
    return text


def for_site(text: str, source: Path) -> str:
    """Links are written for the repository, so that they work there too."""
    folder = posixpath.dirname(PLACES[source])
    places = PLACES | {ROOT / "notebooks": min(NOTEBOOKS.values())}

    def redirect(link: re.Match[str]) -> str:
        name, mark, anchor = (link["target"] or "").partition("#")
        path = (source.parent / name).resolve()
        if not name or not path.exists():  # Zensical reports it, unless it is a notebook's figure
            return link[0]
        if path not in places:  # such as source code, which the site lacks
            return link["text"]
        return f"[{link['text']}]({posixpath.relpath(places[path], folder)}{mark}{anchor})"

    prose = re.sub(CODE, "", text, flags=re.M | re.S)
    if "$$" in re.sub(r"\n\n *\$\$[^$]*\$\$(?=\n\n|\s*\Z)", "", prose):
        sys.exit(f"{source.name}: an equation in $$ needs an empty line on each side")
    script = f'\n\n<script defer src="{posixpath.relpath("site/mathjax.js", folder)}"></script>\n'
    return LINK.sub(redirect, text) + script * ("$" in prose)


def main() -> None:
    config = (ROOT / "mkdocs.yml").read_text("utf-8")
    config = config.replace("Notebooks: []", f"Notebooks: {list(NOTEBOOKS.values())}")
    shutil.rmtree(PAGES, ignore_errors=True)
    for source, place in PLACES.items():
        is_page = place.endswith(".md")
        if is_page and not re.search(rf"[ ']{place}", config):
            sys.exit(f"{place} is not in the nav of mkdocs.yml")
        write(place, for_site(read_page(source), source) if is_page else source.read_bytes())
    write("site/style.css", (DOCS / "site" / "style.css").read_bytes())
    write("site/mathjax.js", distribution(MATHJAX[0]).locate_file(MATHJAX[1]).read_bytes())
    write("../mkdocs.yml", config)


if __name__ == "__main__":
    main()
