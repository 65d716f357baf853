import json
from dataclasses import dataclass

import pytest
from hypothesis import HealthCheck, settings
from scenes import bands_last, observe
from typer.testing import CliRunner

import climb_cli
from climb_cli.commands.main import app

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=60,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@dataclass
class Climb:
    """Runs the command in this process, in an empty folder."""

    def __call__(self, *args, status=0):
        result = CliRunner().invoke(app, list(map(str, args)), catch_exceptions=False)
        assert "unexpected fault" not in result.stderr, result.stderr
        assert result.exit_code == status, result.stderr
        return result

    def json(self, *args):
        return json.loads(self(*args, "--json").stdout, parse_constant=pytest.fail)

    def fuse(self, *args):
        return self.json("fuse", *args, "--overwrite")

    def refuses(self, *args, saying, status=1):
        result = self(*args, status=status)
        asides = ("note:", "warning:", "[")
        (error,) = [line for line in result.stderr.splitlines() if not line.startswith(asides)]
        assert not result.stdout
        for words in [saying] if isinstance(saying, str) else saying:
            assert words in error


@pytest.fixture(autouse=True)
def _empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def climb():
    return Climb()


@pytest.fixture
def pair():
    return observe()


@pytest.fixture(scope="session")
def clean():
    """The fusion of the plain pair, which awkward forms of it are held against."""
    pair = observe()
    return climb_cli.fuse(bands_last(pair.hsi), bands_last(pair.msi)).cube.transpose(2, 0, 1).astype(float)


@pytest.fixture
def codes():
    return lambda report: [warning["code"] for warning in report["warnings"]]
