"""A hook of MkDocs that turns the manual's LaTeX into MathML, which browsers draw offline."""

import html
import re

from latex2mathml.converter import convert

MATHS = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.S)


def on_page_content(content, **_):
    def typeset(match):
        tag, latex = match[1], html.unescape(match[2])
        maths = convert(latex, display="block" if tag == "div" else "inline")
        if unknown := re.search(r">(\\[A-Za-z]+)<", maths):
            raise ValueError(f"{unknown[1]} cannot be typeset, in: {latex}")
        return f'<{tag} class="arithmatex">{maths}</{tag}>'

    return MATHS.sub(typeset, content)
