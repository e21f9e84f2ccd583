import pytest

from powerflow_adapters.cli import main
from tests.study.small_study import PROFILE, STUDY


@pytest.fixture
def study_file(tmp_path, monkeypatch):
    """A small study in the working folder, which is otherwise empty."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "day.csv").write_text(PROFILE)
    (tmp_path / "study.toml").write_text(STUDY)
    return tmp_path / "study.toml"


@pytest.fixture
def command(capsys):
    """Run the command in this process. It gives the exit status and all that was printed."""

    def run(*arguments):
        status = main([str(argument) for argument in arguments])
        printed = capsys.readouterr()
        return status, printed.out + printed.err

    return run
