"""Every block of the manual does what its page says."""

import importlib.util
import re
import tomllib
from pathlib import Path

import pytest

import powerflow_adapters as pfa
from powerflow_adapters import cli
from tests.docs import pictures
from tests.docs.matching import shows
from tests.docs.pages import PAGES, ROOT, SHELLS, blocks_of, reading

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
UNCHECKED = ("py", "python3", "pycon", "console")
# A page may name files that only its reader has.
READERS_OWN = re.compile(r"there is no file|is neither a file")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_page(page, tmp_path):
    with reading(page) as reader:
        for block in blocks_of(page):
            where = f"{page.name}, line {block.line}"
            assert block.language not in UNCHECKED, f"{where}: use python or sh, and then text"
            printed = reader.run(block)
            if block.output and not shows(block.output.code, printed):
                shown = block.output.code
                pytest.fail(f"{where} shows:\n{shown}\nbut prints:\n{printed}", pytrace=False)
            if block.language == "toml":
                assert not study_faults(block.code), where
            if block.language in SHELLS:
                for words in block.commands():
                    check_command(words)
        pictures.draw(page, reader.names, tmp_path)

    text = page.read_text(encoding="utf-8")
    for picture in tmp_path.iterdir():
        assert f"pictures/{picture.name})" in text
        assert "python -m tests.docs.pictures" in text


def study_faults(text):
    """What is wrong with a study file, or with a few keys as changes to the default study."""
    keys = tomllib.loads(text)
    if keys.keys() & {"project", "build-system", "tool"}:
        return []
    try:
        if {"feeder", "profiles"} <= keys.keys():
            Path("from the page.toml").write_text(text, encoding="utf-8")
            pfa.Study.from_file("from the page.toml")
        else:
            pfa.Study.default(**keys)
    except pfa.StudyError as error:
        return [fault for fault in error.faults if not READERS_OWN.search(fault)]
    return []


def check_command(words):
    """The flags, modules, extras and files of this project that a command names must exist."""
    programs = [Path(word).name for word in words]
    for program in ("jointbounds-feeder", "powerflow_adapters"):
        if program in programs[:3]:
            try:
                cli._parser().parse_args(words[programs.index(program) + 1 :])
            except SystemExit as stop:
                if stop.code:
                    pytest.fail(f"{program} does not take {words}")
    for before, word in zip(["", *words], words, strict=False):
        if before == "-m" and word.startswith("tests."):
            assert importlib.util.find_spec(word), word
        if word.removeprefix("./").startswith(("examples/", "tests/", "docs/", ".ci/")):
            assert (ROOT / word).exists(), word
        if extras := re.fullmatch(r"\.\[(.*)\]", word):
            assert set(extras[1].split(",")) <= PROJECT["optional-dependencies"].keys(), word


@pytest.mark.parametrize(
    "words",
    [
        [".venv/bin/jointbounds-feeder", "study", "--sampels", "3"],
        ["python", "-m", "tests.benchmarks.no_such_thing"],
        ["python", "examples/no_such_thing.py"],
        ["pip", "install", ".[opendss,psse]"],
    ],
)
def test_a_wrong_command_is_noticed(words):
    with pytest.raises((AssertionError, pytest.fail.Exception)):
        check_command(words)


def test_a_wrong_key_is_noticed_beside_a_missing_file():
    [fault] = study_faults('profiles = "yours.csv"\nepsilon = 0.01')
    assert "epsilon" in fault


@pytest.mark.parametrize(
    ("shown", "printed", "same"),
    [
        ("cost 93.3", "cost   93.4\n", True),
        ("cost 93.3", "cost 93.5", False),
        ("0.05", "0.049", True),
        ("0.05", "0.052", False),
        ("-0.0", "0.0", True),
        ("1.2e-07", "1.3e-07", True),
        ("1.2e-07", "1.2e-08", False),
        ("bus 712", "bus 713", False),
        ("True", "False", False),
        ("a\nb", "a", False),
        ("a\n...\nd", "a\nb\nc\nd", True),
        ("a\n...\nd", "a\nb\nc", False),
        ("0.5 [0.49, 0.51] (2,048 samples)", "0.507 [0.5, 0.514] (4,096 samples)", True),
        ("0.5 [0.49, 0.51] (2,048 samples)", "0.53 [0.52, 0.54] (2,048 samples)", False),
    ],
)
def test_outputs_may_differ_only_as_another_blas_would(shown, printed, same):
    assert shows(shown, printed) == same
