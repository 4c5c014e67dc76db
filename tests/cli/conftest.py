import shlex
from pathlib import Path

import pytest

from bayesquad.cli import main


@pytest.fixture
def command(capsys):
    def command(line, status=0):
        assert main(shlex.split(line)) == status, capsys.readouterr().err
        return capsys.readouterr()

    return command


@pytest.fixture
def write(tmp_path, monkeypatch):
    """Writes files in a folder with a space in its name, which is the current one."""
    (tmp_path / "my study").mkdir()
    monkeypatch.chdir(tmp_path / "my study")

    def write(name, text):
        (path := Path(name)).parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text, encoding="utf-8")
        if text.startswith("#!"):
            path.chmod(0o755)
        return path

    return write
