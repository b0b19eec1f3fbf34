"""The examples in README.md and docs/ run as tests, in a folder where the demo has been run."""

from pathlib import Path

import pytest

from support import cli

collect_ignore = ["stream/qsostream/pipeline/warm_start.py"]  # importing it changes the process


@pytest.fixture(scope="session")
def demo_folder(tmp_path_factory: pytest.TempPathFactory) -> Path:
    folder = tmp_path_factory.mktemp("demo")
    cli("demo", cwd=folder)
    return folder


@pytest.fixture(autouse=True)
def _examples_see_the_demo(request: pytest.FixtureRequest, monkeypatch: pytest.MonkeyPatch) -> None:
    if request.node.path.suffix == ".md":
        monkeypatch.chdir(request.getfixturevalue("demo_folder"))
