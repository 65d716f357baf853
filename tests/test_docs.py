"""The manual keeps up with the code."""

import re
from pathlib import Path

import pytest
import yaml
from scenes import NM, ROOT, bands_last

from climb_cli.pipeline.fusion import parameters
from climb_cli.sensors.catalogue import load_sensor
from climb_cli.version import __version__

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def text_of(page):
    return (ROOT / page).read_text(encoding="utf-8")


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", text_of(page), re.DOTALL)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text_of(page)):
        target = page.parent / (path or page.name)
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", text_of(target), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in headings]


def test_every_warning_is_listed():
    source = "".join(map(text_of, ROOT.glob("climb_cli/**/*.py")))
    raised = set(re.findall(r'warn\(\s*"([a-z-]+)"', source))
    sections = [
        part for page in PAGES for part in text_of(page).split("\n## ") if part.startswith("Warnings")
    ]
    first_cells = re.findall(r"^\|(.*?)\|", "\n".join(sections), re.MULTILINE)
    assert raised == set(re.findall("`(.*?)`", "".join(first_cells)))


def test_the_api_examples_run(pair, monkeypatch):
    monkeypatch.setattr(parameters, "TRIAL_SWEEPS", 2)
    pair.write()
    names = {name: bands_last(getattr(pair, name)) for name in ("hsi", "msi", "truth")}
    names["wavelengths"] = NM
    exec("".join(blocks("docs/api.md", "python")), names)
    assert names["scores"]["rsnr"] > pair.baseline()
    assert names["known"].cube.shape == names["truth"].shape
    assert names["model"].shape == names["result"].cube.shape


def test_the_sensor_example_loads():
    Path("s.yaml").write_text(*blocks("docs/inputs.md", "yaml"))
    assert load_sensor("s.yaml").names == ["blue", "green", "red"]


def test_the_citation_has_this_version():
    assert yaml.safe_load(text_of("CITATION.cff"))["version"] == __version__
