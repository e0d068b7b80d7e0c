import dataclasses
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


def has_a_written_docstring(value):
    """A dataclass without one is given its signature, and a subclass could borrow its base's."""
    text = vars(value).get("__doc__") if isinstance(value, type) else value.__doc__
    return bool(text) and not text.startswith(f"{value.__name__}(")


def test_every_public_name_has_a_written_docstring():
    modules = sz, sz.bmc, sz.datasets, sz.plots
    public = [getattr(module, name) for module in modules for name in module.__all__]
    assert [value for value in public if not has_a_written_docstring(value)] == []


def test_a_generated_or_inherited_docstring_does_not_count():
    @dataclasses.dataclass
    class Generated:
        size: int

    class Inherited(sz.SeqzooWarning):
        pass

    assert Generated.__doc__
    assert not has_a_written_docstring(Generated)
    assert not has_a_written_docstring(Inherited)


def test_the_conda_environment_has_the_packages_dependencies():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    listed = re.findall(r"^  - (\S+)$", (ROOT / "environment.yml").read_text(), re.M)
    assert listed == ["conda-forge", "python=3.12", *project["dependencies"], "pip", "pip:"]


def test_every_library_that_is_imported_is_declared():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    requirements = [*project["dependencies"], *extras["dask"], *extras["jax"]]
    declared = {Requirement(line).name for line in requirements}
    imported = {
        name
        for path in (ROOT / "seqzoo").rglob("*.py")
        for name in re.findall(
            r"^ *(?:from (?=\S+ import)|import )(\w+)", path.read_text("utf-8"), re.M
        )
    } - {*sys.stdlib_module_names, "seqzoo"}
    providers = {"jax": ["jax"]} | importlib.metadata.packages_distributions()  # It may be absent.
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
        "import numpy; from seqzoo.kernels.wrapped_cauchy import half_angles as kernel;"
        "kernel(numpy.eye(2));"
        "print(len(kernel.stats.cache_hits), kernel.stats.cache_path)"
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
