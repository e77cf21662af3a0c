"""A MkDocs hook that makes pages of the README and the notebooks, and points links at them."""

import posixpath
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page
from nbconvert import MarkdownExporter

ROOT = Path(__file__).resolve().parents[2]
LINK = re.compile(
    r"(?P<code>^```.*?^```|`[^`\n]*`)|\[(?P<text>[^][]*)\]\((?P<target>[^\s():]+)\)", re.M | re.S
)


def notebooks() -> dict[Path, str]:
    paths = sorted(ROOT.glob("notebooks/*.ipynb"))
    return {path: f"notebooks/{path.stem}.md" for path in paths}


def outside() -> dict[Path, str]:
    """The pages that are made from files outside docs/."""
    return {ROOT / "README.md": "index.md", **notebooks()}


def on_config(config: MkDocsConfig) -> None:
    (section,) = (item for item in config.nav if isinstance(item, dict) and "Notebooks" in item)
    section["Notebooks"] = list(notebooks().values())


def on_files(files: Files, config: MkDocsConfig) -> None:
    made = {"index.md": (ROOT / "README.md").read_text("utf-8")}
    for path, page in notebooks().items():
        made[page], resources = MarkdownExporter().from_filename(
            str(path), {"unique_key": path.stem}
        )
        made |= {f"notebooks/{name}": data for name, data in resources["outputs"].items()}
    for name, content in made.items():
        files.append(File.generated(config, name, content=content))


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    """Links are written for the repository, so that they work there too."""
    here = page.file.src_uri
    source = {uri: path for path, uri in outside().items()}.get(here, ROOT / "docs" / here)
    places = outside() | {ROOT / "notebooks": min(notebooks().values())}

    def redirect(link: re.Match[str]) -> str:
        name, mark, anchor = (link["target"] or "").partition("#")
        path = (source.parent / name).resolve()
        if not name or not path.exists():  # MkDocs reports it, unless it is a notebook's figure
            return link[0]
        if path.is_relative_to(ROOT / "docs") and path.is_file():
            place = path.relative_to(ROOT / "docs").as_posix()
        elif (place := places.get(path)) is None:  # such as source code, which the site lacks
            return link["text"]
        return (
            f"[{link['text']}]({posixpath.relpath(place, posixpath.dirname(here))}{mark}{anchor})"
        )

    return LINK.sub(redirect, markdown)
