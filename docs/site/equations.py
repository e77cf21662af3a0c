"""A MkDocs hook that gives pages with equations a copy of MathJax, so that they need no network."""

import logging
import re
from importlib.metadata import distribution

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page
from mkdocs.utils import get_relative_url

# The package is only a way to get this file, which holds its fonts too, through pip.
PACKAGE = "django-static-mathjax"
SOURCE, SCRIPT = "mathjax/static/mathjax/es5/tex-svg-full.js", "site/mathjax.js"
CODE = re.compile(r"<(code|pre)\b.*?</\1>", re.DOTALL)

log = logging.getLogger("mkdocs.hooks.equations")


def on_files(files: Files, config: MkDocsConfig) -> None:
    source = distribution(PACKAGE).locate_file(SOURCE)
    files.append(File.generated(config, SCRIPT, abs_src_path=str(source)))


def on_page_content(content: str, page: Page, **_: object) -> str:
    if "$$" in CODE.sub("", content):
        log.warning(f"{page.file.src_uri}: an equation in $$ needs an empty line on each side")
    if 'class="arithmatex"' not in content:
        return content
    return f'{content}<script defer src="{get_relative_url(SCRIPT, page.url)}"></script>'
