"""One self-contained HTML page, with no scripts and no links."""

import base64
import html
from collections.abc import Sequence
from pathlib import Path

from climb_cli.pipeline.scoring.preview import Preview
from climb_cli.report import text
from climb_cli.report.sections import Report

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #222; background: #fff;
  max-width: 1100px; margin: 2em auto; padding: 0 1em }
h1 { font-size: 1.5em; overflow-wrap: anywhere } h2 { font-size: 1.15em; margin: 1.8em 0 .4em }
img { max-width: 100% } figure { margin: 0 } figcaption, footer { color: #555 } footer { margin-top: 2em }
table { border-collapse: collapse } th { text-align: left } details { overflow-x: auto; margin-top: 1em }
td, th { padding: .15em 1.4em .15em 0; vertical-align: top; border-bottom: 1px solid #eee;
  overflow-wrap: break-word }
.warning { background: #fff6dd; border-left: 4px solid #e0a800; padding: .4em .8em; overflow-wrap: anywhere }
.doubt { background: #fde8e8; border-color: #c62828 }
"""


def write_page(path: Path, name: str, report: Report, preview: Preview) -> None:
    """`name` is the fused file's, and `report` that of fuse or evaluate."""
    from climb_cli.report.figures import pictures  # matplotlib takes most of a second to load

    inputs = report["inputs"]
    files = [
        [label, file]
        for label, key in (("HSI", "hsi"), ("reference", "reference"))
        if (file := inputs.get(key))
    ]
    files[1:1] = [["MSI", file] for file in inputs.get("msi", [])]
    body = [f"<h1>{_escape(name)}</h1>"]
    body += [
        f'<p class="warning{" doubt" * w["doubt"]}">{_escape(w["message"])}</p>' for w in report["warnings"]
    ]
    body.append(_table(files + (text.fact_rows(report) if "consistency" in report else [])))
    if scores := report.get("scores") or ("rsnr" in report and report):
        body += ["<h2>Against the reference</h2>", _table(text.score_rows(scores))]
    for picture in pictures(report, preview):
        source = f"data:image/{picture.kind};base64,{base64.b64encode(picture.data).decode()}"
        body.append(
            f'<h2>{_escape(picture.title)}</h2><figure><img alt="{_escape(picture.title)}" src="{source}">'
            f"<figcaption>{_escape(picture.caption)}</figcaption></figure>"
        )
    if "consistency" in report:
        body += ["<h2>MSI bands</h2>", _table(text.msi_band_rows(report), headed=True)]
    body.append(
        "<details><summary>Figures for every band</summary>"
        f"{_table(text.band_rows(report), headed=True)}</details>"
    )
    body.append(f"<footer>climb {_escape(report['climb_version'])}</footer>")
    head = (
        '<!doctype html><html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        f"<title>{_escape(name)}</title><style>{_STYLE}</style></head><body>"
    )
    path.write_text("\n".join([head, *body, "</body></html>\n"]), encoding="utf-8")


def _escape(value: object) -> str:
    return html.escape(text.printable(value))


def _table(rows: Sequence[Sequence[str]], headed: bool = False) -> str:
    lines = []
    for index, row in enumerate(rows):
        tags = ["th" if (index if headed else column) == 0 else "td" for column in range(len(row))]
        lines.append(
            "<tr>"
            + "".join(f"<{tag}>{_escape(cell)}</{tag}>" for tag, cell in zip(tags, row, strict=True))
            + "</tr>"
        )
    return "<table>" + "\n".join(lines) + "</table>"
