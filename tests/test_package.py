import ast
import importlib.util
import shutil
from collections import Counter
from pathlib import Path

import pytest

from tests import processes

ROOT = Path(__file__).parent.parent
LAYERS = ("_runtime", "bse", "simulate", "metrics", "studies", "io", "chain", "physiology", "analysis", "report")
LAYERS += ("results", "cli")
HEAVY = ("matplotlib", "pandas", "wfdb", "edfio", "h5py", "openpyxl", "mne", "optax", "scipy.fft", "scipy.ndimage")


def test_each_layer_imports_only_from_those_before_it():
    used = set()
    for path in (ROOT / "fecg_jax").glob("*/**/*.py"):
        package = path.parent.relative_to(ROOT).parts
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom):
                name = "." * node.level + (node.module or "")
                parts = importlib.util.resolve_name(name, ".".join(package)).split(".")
                used |= {(package[1], layer) for layer in parts[1:2] if parts[0] == "fecg_jax"}
    assert ("chain", "bse") in used
    assert not [pair for pair in used if LAYERS.index(pair[0]) < LAYERS.index(pair[1])]


def test_each_constant_of_the_chain_has_one_definition():
    names = Counter(
        name.id
        for path in (ROOT / "fecg_jax" / "chain").rglob("*.py")
        for node in ast.parse(path.read_text(encoding="utf-8")).body
        if isinstance(node, ast.Assign)
        for name in ast.walk(node.targets[0])
        if isinstance(name, ast.Name) and name.id.isupper()
    )
    assert names["RATE"] == 1
    assert not [name for name, count in names.items() if count > 1]


@pytest.mark.fast
def test_the_library_changes_no_setting_and_loads_no_plotting_or_file_library():
    script = f"""
import sys, jax
before = dict(jax.config.values)
import fecg_jax as fj
fj.steps, fj.Chain()
fj.extract, fj.sweep, fj.analyze, fj.detect, fj.Monitor, fj.delineate, fj.summarize, fj.methods, fj.simulate, fj.metrics
print([name for name in before if jax.config.values[name] != before[name]], set({HEAVY}) & set(sys.modules))
"""
    assert processes.finish(processes.start("-c", script)).strip() == "[] set()"


def test_reading_a_file_loads_no_jax_and_the_names_from_later_layers_load_on_first_use(tmp_path):
    (tmp_path / "leads.csv").write_text("a,b\n" + "".join(f"{row % 7},{row % 5}\n" for row in range(3000)))
    script = """
import sys, fecg_jax as fj
fj.io.read(sys.argv[1], fs=250)
print(sorted({"jax", "fecg_jax.results", "fecg_jax.report"} & set(sys.modules)), hasattr(fj.io, "absent"))
from fecg_jax.io import Outcome, analyze_files, save
print(save is fj.io.save, {"Outcome", "analyze_files", "read", "save"} <= set(dir(fj.io)) & set(fj.io.__all__))
"""
    output = processes.finish(processes.start("-c", script, tmp_path / "leads.csv"))
    assert output.split() == ["[]", "False", "True", "True"]


def test_loading_the_library_keeps_the_callers_compiled_functions():
    script = """
import jax, fecg_jax as fj
traces = []
double = jax.jit(lambda x: traces.append(1) or 2 * x)
double(1.0)
fj.detect, fj.sweep, fj.monte_carlo
double(1.0)
print(len(traces))
"""
    assert processes.finish(processes.start("-c", script)).strip() == "1"


def test_help_does_not_import_jax():
    script = """
import sys
from fecg_jax.cli import main
for command in ([], *([name] for name in main.commands)):
    main([*command, "--help"], standalone_mode=False)
print("jax" in sys.modules)
"""
    output = processes.finish(processes.start("-c", script))
    assert (output.count("Usage:"), output.split()[-1]) == (7, "False")


def test_the_wheel_holds_every_file_of_the_package(tmp_path):
    processes.finish(processes.start("-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path))
    shutil.unpack_archive(next(tmp_path.glob("*.whl")), tmp_path, "zip")

    def files(root):
        return {path.relative_to(root) for path in (root / "fecg_jax").rglob("*.*") if path.suffix != ".pyc"}

    assert files(tmp_path) == files(ROOT)
