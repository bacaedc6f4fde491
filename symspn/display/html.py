"""A report as one HTML file. Formulas are MathML and pictures SVG, so it needs no script and no network."""

from __future__ import annotations

import re
from collections.abc import Iterable
from html import escape

from latex2mathml.converter import convert

from symspn.display.sections import Block, Equation, Picture, Remark
from symspn.errors import NoGraphvizError
from symspn.printing import text
from symspn.printing.blocks import Heading, Math, Table

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1a1a1a; background: white; max-width: 62rem; margin: 2rem auto; }
h1, h2, h3, h4, p, nav, .wide { margin-inline: 1rem; }
h1, p { overflow-wrap: anywhere; }
h2 { border-bottom: 1px solid #ccc; margin-top: 2.5rem; }
nav a { margin-right: 1rem; }
.wide { overflow: auto hidden; margin-block: 0.3rem; padding-block: 0.5rem; }
table { border-collapse: collapse; font-size: 0.9rem; font-variant-numeric: tabular-nums; }
th, td { text-align: left; vertical-align: top; padding: 0.15rem 1.2rem 0.15rem 0; }
th { border-bottom: 1px solid #888; }
td:first-child, .number { white-space: nowrap; }
math { font: 1.15rem "Latin Modern Math", "STIX Two Math", "Cambria Math", math; math-style: normal; }
svg { max-width: 100%; height: auto; }
.remark { border-left: 3px solid #c77700; padding-left: 0.7rem; }
"""


def page(title: str, sections: Iterable[tuple[str, list[Block]]], footer: str) -> str:
    sections = list(sections)
    links = "".join(f'<a href="#section{k}">{escape(name)}</a> ' for k, (name, _) in enumerate(sections))
    lines = [
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{escape(title)}</title>\n<style>{_STYLE}</style>\n</head>\n<body>",
        f"<h1>{escape(title)}</h1>\n<nav>{links}</nav>",
    ]
    for k, (name, blocks) in enumerate(sections):
        lines += [f'<h2 id="section{k}">{escape(name)}</h2>', *(_set(x, f"p{k}-{n}-") for n, x in enumerate(blocks))]
    return "\n".join([*lines, f"<p><small>{escape(footer)}</small></p>\n</body>\n</html>\n"])


def _set(block: Block, prefix: str) -> str:
    if isinstance(block, str):
        return f"<p>{escape(block)}</p>"
    if isinstance(block, Remark):
        return f'<p class="remark">{escape(block.text)}</p>'
    if isinstance(block, Table):
        return f'<div class="wide">{table(block)}</div>'
    if isinstance(block, Heading):
        return f"<h{3 + block.depth}>{escape(block.text)}</h{3 + block.depth}>"
    if isinstance(block, Math):
        return f'<div class="wide">{_mathml(block.latex)}</div>'
    if isinstance(block, Equation):
        return f'<div class="wide">{_mathml(block.latex())}</div>'
    try:
        return f'<div class="wide" role="img" aria-label="{escape(block.description)}">{_inline(block, prefix)}</div>'
    except NoGraphvizError as error:
        return _set(Remark(f"The drawing is left out: {error}."), prefix)


def table(block: Table) -> str:
    header, *body = block.rows
    opening = ["<td>" if k < block.words else '<td class="number">' for k in range(len(header))]
    rows = ["".join(f"<th>{escape(cell)}</th>" for cell in header)]
    rows += ["".join(f"{tag}{escape(cell)}</td>" for tag, cell in zip(opening, row, strict=True)) for row in body]
    return "<table>" + "\n".join(f"<tr>{row}</tr>" for row in rows) + "</table>"


def _inline(picture: Picture, prefix: str) -> str:
    """Without the prologue and the namespaces, which HTML has no use for, and with ids of its own."""
    svg = picture.svg().decode()

    def own(tag: re.Match[str]) -> str:
        plain = re.sub(r' xmlns(?::\w+)?="[^"]*"', "", tag[0])
        return re.sub(r'( id="|href="#|url\(#)', rf"\1{prefix}", plain)

    return re.sub(r"<[^<>]*>", own, svg[svg.index("<svg") :])


def _mathml(formula: str) -> str:
    """Users' words bypass the converter."""
    words: list[str] = []

    def held_back(word: str) -> str:
        words.append(word)
        return rf"\text{{WORD{len(words) - 1}}}"

    markup = convert(text.with_words(formula, held_back))
    markup = re.sub(r"<math[^>]*>", "<math>", markup, count=1).replace(' fence="true"', ' lspace="0" rspace="0"')
    return re.sub(r"<mtext>WORD(\d+)</mtext>", lambda x: f"<mtext>{escape(words[int(x[1])])}</mtext>", markup)
