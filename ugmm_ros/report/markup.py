"""The HTML that the pages share. All text is escaped, most of it by `tag`."""

from __future__ import annotations

import base64
import html
from collections.abc import Sequence

from matplotlib.figure import Figure

from ugmm_ros.report.drawing import as_png
from ugmm_ros.results import Finding

MAX_TABLE_ROWS = 200
OPEN_TABLE_ROWS = 12
HEAD = """<!DOCTYPE html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
      content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<style>
body { font: 16px/1.5 system-ui, sans-serif; color: #222; background: #fff; max-width: 1000px;
       margin: 1.5rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h1 { font-size: 1.3rem }
h2 { font-size: 1.25rem; margin: 1.8rem 0 .3rem }
h3 { font-size: 1.05rem; margin: 2rem 0 .3rem }
p, footer { color: #555; margin: .3rem 0 .8rem }
footer { margin-top: 2rem }
img { width: 100% }
header { border-left: .5rem solid; border-radius: .3rem; padding: .8rem 1.2rem }
header h2, ol, ul { margin: .2rem 0 }
ol li { border-left: .25rem solid; padding: .2rem .6rem; margin: .3rem 0 }
code { color: #555; font-size: .85em; white-space: nowrap }
.good { border-color: #009e73; background: #edf8f4 }
li.good { border-color: #999; background: #f5f5f5 }
.care { border-color: #e69f00; background: #fdf6e6 }
.bad, .disputed { border-color: #d55e00; background: #fceee6 }
details { overflow-x: auto; margin: .5rem 0 }
summary { cursor: pointer; font-weight: 600 }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; overflow-wrap: break-word }
th, td { text-align: left; padding: .15rem 1.5rem .15rem 0; border-bottom: 1px solid #ddd }
</style>"""


def finding_item(finding: Finding) -> str:
    text = f"{html.escape(finding.text)} {tag('code', finding.code)}"
    return f'<li class="{finding.verdict.label}">{text}</li>'


def plot(heading: str, caption: str, figure: Figure) -> str:
    data = base64.b64encode(as_png(figure)).decode()
    image = f'<img alt="{html.escape(heading)}" src="data:image/png;base64,{data}">'
    return tag("h3", heading) + tag("p", caption) + image


def table(
    caption: str, header: Sequence[str], rows: Sequence[Sequence[str]], folded: bool = False
) -> str:
    lines = ["".join(tag("th", cell) for cell in header)]
    lines += ["".join(tag("td", cell) for cell in row) for row in rows[:MAX_TABLE_ROWS]]
    body = "\n".join(f"<tr>{line}</tr>" for line in lines)
    caption += f" (the first {MAX_TABLE_ROWS} of {len(rows):,})" * (len(rows) > MAX_TABLE_ROWS)
    return details(caption, f"<table>{body}</table>", not folded and len(rows) <= OPEN_TABLE_ROWS)


def details(caption: str, markup: str, is_open: bool = False) -> str:
    return f"<details{' open' * is_open}>{tag('summary', caption)}{markup}</details>"


def bullets(items: Sequence[str]) -> str:
    return f"<ul>{''.join(tag('li', item) for item in items)}</ul>"


def tag(name: str, text: str) -> str:
    return f"<{name}>{html.escape(text)}</{name}>"
