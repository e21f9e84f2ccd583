"""Turn formulas into MathML while the site is built, so that pages need no script to show them."""

import html
import logging
import re
from typing import Any

from latex2mathml.converter import convert

_log = logging.getLogger("mkdocs.hooks.mathml")
# What pymdownx.arithmatex leaves in its generic mode.
_FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.S)


def on_page_content(content: str, *, page: Any, **_: Any) -> str:
    def rendered(match: re.Match[str]) -> str:
        tag, latex = match[1], html.unescape(match[2])
        mathml = convert(latex, display="block" if tag == "div" else "inline")
        # The converter passes a command that it does not know through as text.
        for command in re.findall(r"\\[A-Za-z]+", mathml):
            _log.warning("%s: unknown command %s in %s", page.file.src_uri, command, latex)
        return f'<{tag} class="arithmatex">{mathml}</{tag}>'

    return _FORMULA.sub(rendered, content)
