import pytest
from click.testing import CliRunner

import seqcal as sc
from seqcal.app.cli import main


@pytest.fixture
def write(tmp_path):
    """Write a building file, given as text or bytes."""

    def write(text):
        path = tmp_path / "house.toml"
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return path

    return write


@pytest.fixture
def command(tmp_path, monkeypatch):
    """Run a command in the test's folder, without the picture and the report, which take long."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sc.Run, "write_views", lambda run, out: None)
    return lambda *arguments: CliRunner().invoke(main, arguments, catch_exceptions=False)
