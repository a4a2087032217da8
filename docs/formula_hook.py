"""An MkDocs hook that turns each ``math`` block into MathML, which a browser draws with no script and no other host.

GitHub draws the same blocks by itself. Short formulas within a sentence are plain Unicode.
"""

import re

from latex2mathml.converter import convert

MATH_BLOCK = re.compile(r"^```math\n(.*?)\n```$", re.DOTALL | re.MULTILINE)
# Brackets and sums take their size only in a font for mathematics. Most systems have one of these.
FONTS = "'Cambria Math', 'STIX Two Math', 'Latin Modern Math', 'DejaVu Math TeX Gyre', math"


def on_page_markdown(markdown: str, **_: object) -> str:
    return MATH_BLOCK.sub(_as_mathml, markdown)


def _as_mathml(block: re.Match[str]) -> str:
    formula = convert(block.group(1), display="block")
    formula = formula.replace("<math ", f'<math style="font-family: {FONTS}" ', 1)
    return f'<div style="overflow-x: auto; overflow-y: hidden; padding: 0.5em 0">{formula}</div>'
