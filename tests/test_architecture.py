import ast
import os
import subprocess
import sys
from collections import Counter

import pytest
from helpers import LASER, ROOT

pytestmark = pytest.mark.quick

# Each part of the runtime may import only those before it.
LAYERS = [
    "common",
    "jit",
    "equations",
    "partition",
    "kernels",
    "export",
    "systems",
    "wire",
    "frontend",
    "files",
    "link",
    "library",
    "drive",
    "firmware",
    "server",
    "client",
    "bench",
    "cli",
]


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            yield node.module.split(".")
        elif isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)


def test_imports_run_one_way():
    paths = list((ROOT / "rtencoder").rglob("*.py"))
    assert len(paths) > 40
    for path in paths:
        part = path.relative_to(ROOT / "rtencoder").parts[0].removesuffix(".py")
        for module in imports(path):
            assert module[0] != "offline" or part == "__init__", path  # there, only for type checkers
            if module[0] == "rtencoder" and len(module) > 1 and part in LAYERS:
                assert LAYERS.index(module[1]) <= LAYERS.index(part), f"{path} imports {module}"


def test_the_stages_of_a_build_import_only_earlier_ones():
    stages = ["progress", "options", "attractor", "orbits", "topology", "border"]
    paths = [path for stage in stages for path in (ROOT / "offline" / stage).glob("*.py")]
    assert len(paths) > 30
    for path in paths:
        for module in (module for module in imports(path) if module[0] == "offline"):
            assert module[1] in stages[: stages.index(path.parent.name) + 1], f"{path} imports {module}"


def test_every_part_has_its_layer():
    parts = {path.stem for path in (ROOT / "rtencoder").iterdir() if path.suffix == ".py" or any(path.glob("*.py"))}
    assert parts - {"__init__", "__main__"} == set(LAYERS)


def test_the_tests_folders_mirror_the_source():
    folders = {path.parent.relative_to(ROOT / "tests") for path in (ROOT / "tests").rglob("test_*.py")}
    assert len(folders) > 10
    assert [folder for folder in folders if not (ROOT / folder).is_dir()] == []


def loaded_by(code):
    script = f"import sys\n{code}\nprint(*sys.modules)"
    return set(
        subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout.split()
    )


def test_serving_loads_neither_scipy_nor_matplotlib():
    code = f"""
import gc, os, signal
from rtencoder.cli import cli
gc.freeze = lambda: os.kill(os.getpid(), signal.SIGTERM)  # the last step before `ready`
any_port = "tcp://127.0.0.1:*"
cli.main(["serve", {str(LASER)!r}, "--in", any_port, "--out", any_port, "--control", any_port], standalone_mode=False)
"""
    loaded = loaded_by(code)
    assert "numba" in loaded
    assert not loaded & {"scipy", "matplotlib", "offline"}


def test_help_loads_nothing_heavy():
    loaded = loaded_by("from rtencoder.cli import cli; cli.main(['--help'], standalone_mode=False)")
    assert "offline.cli.build" in loaded
    assert not loaded & {"numpy", "numba", "zmq", "rich"}


@pytest.mark.skipif(not hasattr(os, "geteuid"), reason="needs POSIX permissions")
def test_kernels_run_where_no_cache_can_be_written(tmp_path):
    (tmp_path / "__pycache__").write_text("a file in the way, which stops root too")
    (tmp_path / "kernel.py").write_text("from rtencoder.jit import compiled\nprint(compiled(lambda x: x + 1)(1))")
    environment = {**os.environ, "HOME": "/dev/null", "XDG_CACHE_HOME": "/dev/null", "NUMBA_CACHE_DIR": ""}
    assert subprocess.check_output([sys.executable, tmp_path / "kernel.py"], env=environment, text=True) == "2\n"


def source_files(*folders):
    return [path for folder in folders for path in (ROOT / folder).rglob("*.py")]


def test_no_two_classes_share_a_name():
    trees = [ast.parse(path.read_text(encoding="utf-8")) for path in source_files("rtencoder", "offline")]
    names = Counter(node.name for tree in trees for node in tree.body if isinstance(node, ast.ClassDef))
    assert len(names) > 100
    assert [name for name, count in names.items() if count > 1] == []
