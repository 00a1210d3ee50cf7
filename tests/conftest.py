from types import SimpleNamespace

import pytest
from hypothesis import HealthCheck, settings

from fipde_cli.cli.main import execute
from fipde_cli.kernels import threads

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with threads.using(None):
        yield


@pytest.fixture
def cli(capsys):
    """Runs a command line in this process."""

    def run(*words):
        capsys.readouterr()
        status = execute([str(word) for word in words])
        return SimpleNamespace(status=status, **capsys.readouterr()._asdict())

    return run
