"""The built site is complete, and needs no network."""

import re
import subprocess
import sys

import pytest

import jointbounds as jb
import powerflow_adapters as pfa
from tests.docs import pictures
from tests.docs.pages import ROOT


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", str(folder)]
    build = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    if build.returncode:
        pytest.fail(build.stderr, pytrace=False)
    return {path: path.read_text(encoding="utf-8") for path in folder.rglob("*.html")}


def test_pages_load_nothing_from_the_network(site):
    for path, html in site.items():
        assert not re.search(r"<(?!a )[^>]*\b(src|href)=\"(https?:)?//", html), path.name


def test_every_formula_is_rendered(site):
    starts = [s for html in site.values() for s in re.findall(r'"arithmatex">(.{5})', html, re.S)]
    assert set(starts) == {"<math"}
    for path, html in site.items():
        prose = re.sub(r"<(script|code)\b.*?</\1>", "", html, flags=re.S)
        assert not re.search(r"\$[^$<]*[\\^_][^$<]*\$", prose), path.name


@pytest.mark.parametrize("module", [jb, jb.bounds, jb.methods, pfa, pfa.backends])
def test_the_reference_has_every_public_name(site, module):
    reference = "".join(html for path, html in site.items() if path.parent.name == "reference")
    documented = set(re.findall(r'id="(?:jointbounds|powerflow_adapters)[\w.]*\.(\w+)"', reference))
    modules_and_constants = {"bounds", "methods", "strategies", "backends", "NAMES"}
    assert set(module.__all__) - modules_and_constants <= documented


def test_links_outside_the_site_lead_somewhere():
    for page in ROOT.glob("*.md"):
        for target in re.findall(r"\]\((?!\w+:)([^)#]+)", page.read_text(encoding="utf-8")):
            assert (ROOT / target).exists(), f"{page.name}: {target}"


def test_every_picture_has_its_drawing():
    drawn = {pictures.file_name(one) for some in pictures.DRAWINGS.values() for one in some}
    assert {path.name for path in pictures.FOLDER.iterdir()} == drawn
