"""A MkDocs hook that sets equations as MathML, which browsers draw with no script or network."""

import html
import logging
import re

from latex2mathml.converter import convert
from mkdocs.structure.pages import Page

EQUATION = re.compile(r'<(span|div) class="arithmatex">\\[([](.*?)\\[])]</\1>', re.DOTALL)
# For what the converter lacks.
STAND_INS = {"{aligned}": "{align*}", r"\arg": r"\operatorname{arg}"}
CODE = re.compile(r"<(code|pre)\b.*?</\1>", re.DOTALL)

log = logging.getLogger("mkdocs.hooks.equations")


def on_page_content(content: str, page: Page, **_: object) -> str:
    def typeset(found: re.Match[str]) -> str:
        tag, latex = found[1], html.unescape(found[2])
        for missing, stand_in in STAND_INS.items():
            latex = latex.replace(missing, stand_in)
        mathml = convert(latex, display="block" if tag == "div" else "inline")
        if unknown := re.findall(r"\\[A-Za-z]+|&(?!#?\w+;)", mathml):
            log.warning(f"{page.file.src_uri}: cannot set {unknown[0]} in {latex.strip()}")
        return f'<{tag} class="arithmatex">{mathml}</{tag}>'

    content = EQUATION.sub(typeset, content)
    if "$$" in CODE.sub("", content):
        log.warning(f"{page.file.src_uri}: an equation in $$ needs an empty line on each side")
    return content
