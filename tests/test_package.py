import ast
import importlib.metadata
import os
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

from packaging.requirements import Requirement

import seqzoo as sz

ROOT = Path(__file__).parents[1]


def test_an_em_fit_imports_neither_pymc_nor_matplotlib():
    script = """
import sys, numpy, seqzoo
fit = seqzoo.fit(seqzoo.ToroidalHSMM(1), numpy.random.default_rng(0).normal(size=(50, 2)))
seqzoo.summary(fit, bootstrap=seqzoo.bootstrap(fit, 2))
print(sorted({"pymc", "pytensor", "arviz", "matplotlib"} & sys.modules.keys()))
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "[]"


def test_every_public_name_resolves_and_is_documented():
    assert all(getattr(sz, name).__doc__ for name in sz.__all__)


LAYERS = ["data", "kernels", "models", "inference", "plots", "cli"]
# These gather public names from several layers.
FACADES = {"__init__", "__main__", "bmc", "datasets"}


def test_imports_point_one_way():
    """Any other module at the top is a helper, and lies below every layer."""
    wrong = []
    for path in (ROOT / "seqzoo").rglob("*.py"):
        own = path.relative_to(ROOT).with_suffix("").parts[1]
        for node in (
            [] if own in FACADES | {"cli"} else ast.walk(ast.parse(path.read_text("utf-8")))
        ):
            if isinstance(node, ast.Import | ast.ImportFrom):
                base = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                names = [f"{base}{alias.name}.__init__".split(".") for alias in node.names]
                allowed = LAYERS[: LAYERS.index(own) + 1] if own in LAYERS else []
                helpers = {file.stem for file in ROOT.glob("seqzoo/*.py")} - FACADES
                targets = {name[1] for name in names if name[0] == "seqzoo"}
                wrong += [(path.name, target) for target in targets - helpers - set(allowed)]
    assert wrong == []


def test_the_conda_environment_has_the_packages_dependencies():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    listed = re.findall(r"^  - (\S+)$", (ROOT / "environment.yml").read_text(), re.M)
    assert listed == ["conda-forge", "python=3.12", *project["dependencies"], "pip", "pip:"]


def test_every_library_that_is_imported_is_declared():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    declared = {Requirement(own).name for own in [*project["dependencies"], *extras["dask"]]}
    imported = {
        name
        for path in (ROOT / "seqzoo").rglob("*.py")
        for name in re.findall(
            r"^ *(?:from (?=\S+ import)|import )(\w+)", path.read_text("utf-8"), re.M
        )
    } - {*sys.stdlib_module_names, "seqzoo"}
    providers = importlib.metadata.packages_distributions()
    # ArviZ and numba each come in parts.
    found = {re.sub(r"arviz.*", "arviz", providers[name][0].lower()) for name in imported}
    assert found - declared == {"llvmlite"}


def test_kernels_are_cached_for_the_user_where_the_package_is_read_only(tmp_path):
    """A file in the place of each __pycache__ blocks even an administrator."""
    package = shutil.copytree(
        ROOT / "seqzoo", tmp_path / "seqzoo", ignore=shutil.ignore_patterns("__pycache__")
    )
    for marker in package.rglob("__init__.py"):
        marker.with_name("__pycache__").touch()
    script = (
        "import numpy; from seqzoo.kernels.wrapped_cauchy import half_angles as halve; halve(numpy.eye(2));"
        "print(len(halve.stats.cache_hits), halve.stats.cache_path)"
    )
    home = {
        "HOME": str(tmp_path / "home"),
        "XDG_CACHE_HOME": str(tmp_path / "home"),
        "NUMBA_CACHE_DIR": "",
    }
    options = {"cwd": tmp_path, "env": os.environ | home, "text": True}
    runs = [subprocess.check_output([sys.executable, "-c", script], **options) for _ in range(2)]
    assert [run[0] for run in runs] == ["0", "1"]
    assert str(tmp_path / "home") in runs[1]
