"""One HTML page that holds all it needs, and asks nothing of the network."""

import base64
import hashlib
from importlib import resources
from pathlib import Path

from climb_cli.pipeline.materials.learning import Materials
from climb_cli.pipeline.scoring.preview import Layers, Preview
from climb_cli.report import figures, maps, markup, text
from climb_cli.report.documents import Report
from climb_cli.report.figures import BandAxis
from climb_cli.report.maps import Scale
from climb_cli.report.markup import Html, facts, note, panels, section, tag
from climb_cli.report.sources import Card, file_cards
from climb_cli.report.verdict import advice, verdict_sentences
from climb_cli.report.viewer import viewer

MOST_MATERIALS = 12  # a library may name a hundred
LEAST_SWEEPS_PLOTTED = 3  # fewer make no curve


def write_page(
    path: Path, name: str, report: Report, preview: Preview, materials: Materials | None = None
) -> None:
    """`name` is the fused file's, and `report` that of fuse or evaluate."""
    axis, layers = BandAxis.of(preview.bands), preview.whole.layers
    title = Path(name).name
    doubts = [warning for warning in report["warnings"] if warning["doubt"]]
    remarks = [warning for warning in report["warnings"] if not warning["doubt"]]
    body = [
        tag("h1", title),
        _verdict(report),
        *(tag("p", warning["message"], class_="warning doubt") for warning in doubts),
        _files(report),
        *(tag("p", warning["message"], class_="warning") for warning in remarks),
        section("Before and after", viewer(preview, axis)),
        _errors(layers),
        _band_by_band(report, axis),
        _scores(report),
        _sensing(report, layers, axis),
        _materials(report, layers, materials),
        _details(report),
        tag("footer", f"climb {report['climb_version']}"),
    ]
    path.write_text(_document(title, body), encoding="utf-8", newline="\n")


def write_materials_page(path: Path, report: Report, layers: Layers, materials: Materials) -> None:
    """`report` is that of unmix, and `layers` are its maps at a reduced size."""
    title = f"Materials of {Path(report['inputs']['hsi']).name}"
    body = [
        tag("h1", title),
        *(
            tag("p", warning["message"], class_="warning doubt" if warning["doubt"] else "warning")
            for warning in report["warnings"]
        ),
        _files(report),
        _materials(report, layers, materials),
        _verdict(report),
        tag("footer", f"climb {report['climb_version']}"),
    ]
    path.write_text(_document(title, body, scripted=False), encoding="utf-8", newline="\n")


def _document(title: str, body: list[Html], scripted: bool = True) -> str:
    """The policy lets our own script run, and nothing else run or load."""
    assets = resources.files(__package__) / "assets"
    style, script = (Html((assets / file).read_text(encoding="utf-8")) for file in ("page.css", "viewer.js"))
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    policy = f"default-src 'none'; img-src data:; style-src 'unsafe-inline'; script-src 'sha256-{digest}'"
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("meta", http_equiv="Content-Security-Policy", content=policy),
        tag("title", title),
        tag("style", style),
    )
    scripts = [tag("script", script)] if scripted else []
    return f"<!doctype html>\n{tag('html', head, tag('body', *body, *scripts), lang='en')}\n"


def _verdict(report: Report) -> Html:
    if not (verdict := report.get("verdict")):
        return Html()
    headline, *rest = verdict_sentences(verdict)
    parts = [tag("p", headline, class_="headline"), *(tag("p", sentence) for sentence in rest)]
    if steps := advice(report):
        parts += [tag("h2", "What to do"), tag("ul", *(tag("li", step) for step in steps))]
    parts.append(
        note(
            "RSNR, the reconstruction signal-to-noise ratio, compares the signal with the errors: "
            "20 dB is an error of 10%, and 40 dB one of 1%. This range is estimated "
            "without a truth, and its low end is the one to rely on."
        )
    )
    return tag("section", *parts, id="verdict", class_=verdict["grade"])


def _files(report: Report) -> Html:
    parts = [tag("div", *map(_card, file_cards(report)), class_="cards")]
    if (days := (report.get("verdict") or {}).get("days_apart")) is not None:
        gap = f"{text.counted(days, 'day')} apart" if days else "on the same day"
        parts.append(note(f"The HSI and the MSI were taken {gap}."))
    return tag("section", *parts, id="files")


def _card(card: Card) -> Html:
    paths = (tag("p", path, class_="path") for path in card.paths)
    return tag("div", tag("h3", card.title), facts(card.facts), *paths)


def _errors(layers: Layers) -> Html:
    errors = {}
    if "quality" in layers:
        errors["Expected error"] = layers["quality"][0]
    if "residual" in layers:
        errors["True error, against the reference"] = layers["residual"][0]
    scale = Scale.over(list(errors.values()), "", "magma")
    shown = [maps.scaled_map(title, image, scale) for title, image in errors.items()]
    if "sam" in layers:
        angles = layers["sam"][0]
        shown.append(
            maps.scaled_map("Spectral angle to the reference", angles, Scale.over([angles], "rad", "cividis"))
        )
    if "quality" in layers:
        _, disagreeing, *filled = layers["quality"]
        shown.append(maps.yes_or_no_map("Where the images disagree", disagreeing, "disagree", "agree"))
        if filled and (filled[0] > 0).any():  # only --fill makes such pixels
            shown.append(maps.yes_or_no_map("Where only the HSI had data", filled[0], "only the HSI", "both"))
    explanation = "Errors are the RMS over the bands, in stored units"
    explanation += ", and share one colour scale." if len(errors) > 1 else "."
    return section("Where the errors are", panels(shown), note(f"{explanation} White is nodata."))


def _band_by_band(report: Report, axis: BandAxis) -> Html:
    curves = []
    explanation = "Higher is better in each."
    if "consistency" in report:
        predictable = report["predictable_detail"]["per_band"]
        agreement = report["consistency"]["hsi"]["per_band"]["rsnr"]
        curves.append(figures.band_curve("Detail that the MSI predicts", axis, predictable, "%"))
        curves.append(figures.band_curve("Agreement with the HSI", axis, agreement, "RSNR, dB"))
        explanation += " Detail that the MSI cannot predict is missing from the result."
    if scores := text.reference_scores(report):
        per_band = scores["per_band"]
        curves.append(figures.band_curve("RSNR against the reference", axis, per_band["rsnr"], "RSNR, dB"))
        curves.append(figures.band_curve("SSIM against the reference", axis, per_band["ssim"], "SSIM"))
    return section("Band by band", panels(curves), note(explanation))


def _scores(report: Report) -> Html:
    parts = []
    if scores := text.reference_scores(report):
        parts.append(section("Against the reference", _score_list(text.score_rows(scores))))
    if "consistency" in report:
        parts.append(section("Against the inputs", facts(text.trust_rows(report))))
    if no_reference := report.get("no_reference"):
        parts.append(section("Without a reference", _score_list(text.no_reference_rows(no_reference))))
    return markup.join(parts)


def _score_list(rows: list[list[str]]) -> Html:
    return facts(
        (label, markup.join([value, " ", tag("span", unit, class_="note")])) for label, value, unit in rows
    )


def _sensing(report: Report, layers: Layers, axis: BandAxis) -> Html:
    if not (estimated := report.get("estimated")):
        return Html()
    plots = [figures.point_spread(estimated), figures.spectral_response(estimated["response"], axis)]
    explanation = Html()
    if "displacement" in layers and estimated["displacement"]["largest"] > 0:  # one shift needs no map
        plots.append(figures.displacement_field(layers["displacement"], text.DISPLACEMENT_UNIT))
        explanation = note(
            "Each arrow points from where the HSI's georeferencing puts a pixel to the ground that it shows. "
            "Arrows are exaggerated; the colour gives their size. The result follows the MSI's geometry."
        )
    return section(
        "How the sensors saw the ground", facts(text.sensing_rows(report)), panels(plots), explanation
    )


def _materials(report: Report, layers: Layers, materials: Materials | None) -> Html:
    if "abundance" not in layers or materials is None:
        return Html()
    axis, cover = BandAxis.of(materials.bands), report["materials"]["cover"]
    commonest = sorted(range(len(cover)), key=lambda index: -cover[index])[:MOST_MATERIALS]
    pairs = []
    for index in sorted(commonest):
        name = materials.names[index] if materials.library else materials.names[index].capitalize()
        mean, spread = materials.means[index], materials.spreads[index]
        where = maps.scaled_map(f"{name}: its share", layers["abundance"][index], Scale(1.0, "", "viridis"))
        spectrum = figures.material_spectrum(f"{name}: its spectrum", axis, mean, spread)
        pairs.append(tag("div", where, note(f"It covers {cover[index]:.1%} of the area."), spectrum))
    explanation = (
        "Each material's fraction of every pixel, and its mean spectrum with one standard deviation."
    )
    if len(cover) > MOST_MATERIALS:
        explanation += f" These are the {MOST_MATERIALS} commonest of {len(cover)}."
    angles = layers["misfit"][0]
    misfit = maps.scaled_map("Misfit", angles, Scale.over([angles], "degrees", "magma"))
    advice = note(
        "The misfit is the angle between a pixel's spectrum and its mix of these materials. "
        "A bright patch is a material that is missing, unless the ground there is so dark that noise rules."
    )
    return section(
        "Materials", note(explanation), tag("div", *pairs, class_="materials"), panels([misfit]), advice
    )


def _details(report: Report) -> Html:
    parts = []
    if model := report.get("model"):
        has_curve = model["sweeps"] >= LEAST_SWEEPS_PLOTTED
        curve = [figures.convergence(model["objective"])] if has_curve else []
        parts.append(_folded("The model", facts(text.model_rows(model)), panels(curve)))
    if "consistency" in report:
        parts.append(_folded("Figures for every MSI band", markup.table(text.msi_band_rows(report))))
    parts.append(_folded("Figures for every band", markup.table(text.band_rows(report))))
    return tag("section", *parts)


def _folded(title: str, *children: Html) -> Html:
    return tag("details", tag("summary", title), *children)
