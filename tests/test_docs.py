import inspect
import json
import re
import shlex
import shutil
import subprocess
import sys

from helpers import LASER, ROOT, run

import offline
import rtencoder
from rtencoder.cli import cli
from rtencoder.server.launch import child, local_server

TUTORIAL = (ROOT / "docs" / "tutorial.md").read_text(encoding="utf-8")
OF_TOOLS = {
    "--help",
    "--oldest",
    "--git",
    "--disguise",
    "--jobs",
    "--move",
    "--recordings",
    "--fits",
    "--quick",
    "--higher",
}
PAGES = [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]


def test_the_tutorials_commands(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    build, describe, plot, serve, *rest = (
        shlex.split(line) for line in re.findall(r"^\$ rtencoder (.*)", TUTORIAL, re.M)
    )
    assert build == ["build", "laser", "-o", "partition.msgpack"]  # offline/test_laser.py runs just this
    shutil.copy(LASER, "partition.msgpack")
    (tmp_path / "note.txt").write_text("a note")
    assert run(*describe).returncode == run(*plot).returncode == 0
    with local_server(*serve[1:]) as (_, endpoints):  # on free ports, as the default ones may be taken
        for transmit, receive in zip(rest[::2], rest[1::2], strict=True):
            with child(*transmit, "--to", endpoints["in"]) as sender:
                assert "-o" not in transmit or sender.wait(120) == 0
                assert run(*receive, "--from", endpoints["out"]).returncode == 0
    assert (tmp_path / "copy.txt").read_text() == "a note"
    (code,) = re.findall(r"```python\n(.*?)```", TUTORIAL, re.S)
    printed = subprocess.check_output([sys.executable, "-c", code], text=True)
    assert printed.splitlines() == re.findall(r"# ([^:\n]+)", code)


def test_links_lead_somewhere_and_options_exist():
    options = {
        name
        for command in cli.list_commands(None)
        for p in cli.get_command(None, command).params
        for name in p.opts + p.secondary_opts
    }
    for page in PAGES:
        text = page.read_text(encoding="utf-8")
        for target in re.findall(r"\]\((?!http)([^)#]+)", text):
            assert (page.parent / target).exists(), f"{page.name}: {target}"
        assert set(re.findall(r"(?<![\w-])--[a-z][a-z0-9-]+", text)) <= options | OF_TOOLS, page.name


def test_the_api_page_lists_just_the_public_names():
    text = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    listed = {name for row in re.findall(r"^\| (`.*?) \|", text, re.M) for name in re.findall(r"`([\w.]+)", row)}
    public = {*rtencoder.__all__, *(f"offline.{name}" for name in offline.__all__)}
    assert {name for name in listed if "." not in name or name.startswith("offline.")} == public
    for kind in ("Client", "Controller", "Driver", "Encoder", "Modem", "Orbit", "Report"):
        members = {name for name in vars(getattr(rtencoder, kind)) if not name.startswith("_")} - {"system"}
        assert members <= set(re.findall(rf"`{kind.lower()}\.(\w+)", text)), kind
    for name in (name for name in listed if "." in name and not name.startswith("offline.")):
        kind, member = name.split(".")
        assert re.search(rf"\b{member}\b", inspect.getsource(getattr(rtencoder, kind.title()))), name


def test_the_notebook_is_stored_without_outputs():
    cells = json.loads((ROOT / "examples" / "tour.ipynb").read_text(encoding="utf-8"))["cells"]
    assert {(str(cell["outputs"]), cell["execution_count"]) for cell in cells if "outputs" in cell} == {("[]", None)}
