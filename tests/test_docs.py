"""Every example in the manual runs."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

import sr3gpu as sg
from sr3gpu.cli import main
from tests.support.scans import write_data_exchange

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(
        rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE
    )


@pytest.mark.parametrize(
    "page",
    [pytest.param(page, marks=[pytest.mark.slow] * (page.parent != ROOT)) for page in PAGES],
    ids=lambda page: page.name,
)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_data_exchange("scan.h5")
    script = "\n".join(blocks(page, "python"))
    if "__main__" in script:  # it starts processes, which import it
        Path("example.py").write_text(script, "utf-8")
        subprocess.run([sys.executable, "example.py"], check=True)
    else:
        exec(compile(script, page.name, "exec"), {})
    for line in "".join(blocks(page, "sh")).replace("\\\n", " ").splitlines():
        words = shlex.split(line, comments=True)
        if words[:1] == ["sr3gpu"]:
            with pytest.raises(SystemExit) as stop:
                main(words[1:])
            assert stop.value.code == 0, line
    for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8")):
        assert (page.parent / target).exists(), target


def test_the_api_page_lists_every_public_name():
    listed = set(re.findall(r"`(\w+)`", (ROOT / "docs" / "api.md").read_text("utf-8")))
    for module in (sg, sg.tomo, sg.pareto, sg.analysis, sg.problems, sg.plot):
        assert set(module.__all__) <= listed
