import json
import re
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import HealthCheck, settings
from typer.testing import CliRunner

from lowdist.cli.app import app
from lowdist.runtime.compiler import stand_ins

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=60,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="session")
def kernels_for_small_input():
    """Most tests are small, and would otherwise never reach a kernel that has a stand-in."""
    stand_ins.ALLOWANCE = 0


@pytest.fixture
def rng():
    return np.random.default_rng(7)


@pytest.fixture
def cli(tmp_path, monkeypatch):
    """Run a command in an empty folder. A traceback fails the test."""
    monkeypatch.chdir(tmp_path)

    def refuse(constant):
        raise AssertionError(f"{constant} is not JSON")

    def run(*arguments, input=None):
        result = CliRunner().invoke(app, [str(argument) for argument in arguments], input=input, catch_exceptions=False)
        facts = json.loads(result.stdout, parse_constant=refuse) if "--json" in arguments and result.stdout else None
        return SimpleNamespace(
            code=result.exit_code, out=result.stdout, err=re.sub("Note: Compiling.*\n", "", result.stderr), json=facts
        )

    return run
