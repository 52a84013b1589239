"""Imports point one way, and the public names stay."""

import ast
import graphlib
import re
import sys
import tomllib

import pytest
import yaml

import prospar_lightning
from scripts.faults import FAULTS
from tests.helpers import ROOT, run_process

PACKAGE = ROOT / "prospar_lightning"
OF_NAMED_TUPLES = {"_replace", "_make", "_asdict", "_fields"}
# What each part may import besides itself, optim/ and the modules at the top. The kernels in _backends/ serve
# gp/, and take their constants from it.
MAY_IMPORT = {
    "optim": set(),
    "gp": {"_backends"},
    "_backends": {"gp"},
    "io": set(),
    "data": {"io"},
    "checkpoint": {"gp", "io", "data"},
    "distributed": {"gp"},
    "training": {"gp", "io", "data", "checkpoint", "distributed"},
    "auto": {"gp", "_backends", "io", "data", "checkpoint", "distributed", "training"},
    "surrogate": {"gp", "io", "data", "checkpoint", "distributed", "training", "auto"},
    "cli": {"gp", "io", "data", "checkpoint", "distributed", "training", "auto", "surrogate"},
}


def imports(part):
    for path in (PACKAGE / part).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("part", MAY_IMPORT)
def test_imports_point_one_way(part):
    used = {name.split(".")[1] for name in imports(part) if name.startswith("prospar_lightning.")}
    assert used <= MAY_IMPORT[part] | {part, "optim", "errors", "files", "hashing", "redaction", "team"}


def test_the_mathematics_knows_no_lightning_files_or_process_groups():
    assert not [
        name
        for name in imports("gp")
        if name.startswith(("lightning", "torch.distributed", "prospar_lightning.files"))
    ]


def test_stored_models_and_plans_need_no_lightning():
    modules = ["checkpoint.storage", "auto.stored", "auto.method"]
    assert "lightning" not in modules_after("; ".join(f"import prospar_lightning.{name}" for name in modules))


def modules_after(statement):
    return run_process(sys.executable, "-c", f"import sys; {statement}; print(*sys.modules)").split()


def test_the_elbo_module_loads_little_and_none_of_the_automatic_fit():
    loaded = modules_after("from prospar_lightning import ElboModule")
    ours = [name for name in loaded if name.startswith("prospar_lightning")]
    assert len(ours) <= 45
    assert not [name for name in ours if name.split(".")[1:2] in (["auto"], ["surrogate"], ["io"])]


def test_private_names_of_others_are_used_only_where_a_test_watches_them():
    def is_foreign(node, source):
        holder = ast.unparse(node.value)
        own = holder in ("self", "cls", "super()", "os") or f"\nclass {holder}(" in source
        return node.attr[0] == "_" and node.attr[1] != "_" and not own and node.attr not in OF_NAMED_TUPLES

    sources = {path.relative_to(PACKAGE).as_posix(): path.read_text() for path in PACKAGE.rglob("*.py")}
    using = {
        name
        for name, source in sources.items()
        for node in ast.walk(ast.parse(source))
        if isinstance(node, ast.Attribute) and is_foreign(node, source)
    }
    assert using == {
        "training/internals.py",
        "optim/soap.py",
        "gp/precision.py",
        "gp/func_transforms.py",
    }


@pytest.mark.parametrize("folder", [PACKAGE, ROOT / "scripts"])
def test_imports_form_no_circle(folder):
    def imported(node):
        if isinstance(node, ast.ImportFrom):
            yield from (node.module, *(f"{node.module}.{alias.name}" for alias in node.names))
        else:
            for child in ast.iter_child_nodes(node):
                yield from imported(child)

    graph = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts): set(imported(ast.parse(path.read_text())))
        for path in folder.rglob("*.py")
    }
    assert set(graph) <= set(graphlib.TopologicalSorter(graph).static_order())


def test_no_source_text_is_run():
    assert not [path for path in PACKAGE.rglob("*.py") if re.search(r"\s(exec|eval)\(", path.read_text())]


def test_the_citation_has_the_version():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    assert yaml.safe_load((ROOT / "CITATION.cff").read_text())["version"] == project["version"]


def test_public_names():
    released = (
        "ExpertParallelStrategy ProSparDataModule ProSparError ProSparGP ProSparModule ProSparRegressor"
    )
    names = [
        *released.split(),
        "Surrogate",
        "load",
        "ElboModule",
        "Paths",
        "Propagation",
        "ProSparClassifier",
        "kernels",
        "likelihoods",
        "means",
    ]
    found = [
        getattr(prospar_lightning, name).__name__.rpartition(".")[2] for name in prospar_lightning.__all__
    ]
    assert found == sorted(names)


def test_the_planted_faults_still_fit_the_code():
    for name, fault in FAULTS.items():
        assert (PACKAGE / fault.file).read_text().count(fault.right) == 1, name
        assert (ROOT / "tests" / fault.tests).exists(), name
