"""The manual's examples run, and its reference is whole. `make docs` checks its links."""

import doctest
import inspect
import re
import sys
from dataclasses import fields
from pathlib import Path

import pandas as pd
import pytest

import prospar_lightning
from prospar_lightning.auto.options import ModelOptions
from prospar_lightning.data.options import DataOptions
from scripts.manual.examples import TUTORIALS, run_page
from tests.helpers import NAMES, ROOT, exports, run_process, run_ranks, shorten_starts, surface, write_csv

# Later pages use the files that earlier ones make.
GUIDES = [
    "README.md",
    *(
        f"docs/{name}.md"
        for name in ("data", "big-data", "python", "framework", "joint", "likelihoods", "design", "cluster")
    ),
]
# To keep this quick, fits are cut short and nothing is queued.
EXTRA = {"fit": ["--trainer.max_steps=20"], "submit": ["--dry_run"]}
TRAINER_HOOKS = ("training_step", "predict_step", "configure_optimizers")
# The user never calls these classes, so their arguments are not described.
MADE_FOR_THE_USER = ("Surrogate", "Paths", "Propagation", "ProSparError")
SMALLER = {
    "--rows 2000000": "--rows 5000",
    "--rows 600": "--rows 100",
    "ROUNDS = 4": "ROUNDS = 1",
    "size=600": "size=60",
    ":200,y=4037500..4068500:200": ":2000,y=4037500..4068500:2000",
    "[::-1]": "[:30, :40]",
}


@pytest.fixture
def briefly(prospar, monkeypatch, coarse_searches):
    """Runs a command unless it needs several processes. `run.commands` lists those that really ran."""
    shorten_starts(monkeypatch)

    def run(command, *words):
        if command != "selftest" and "--trainer.devices" not in words:
            prospar(command, *words, *EXTRA.get(command, []))
            run.commands.append(command)

    run.commands = []
    return run


@exports
@pytest.mark.usefixtures("coarse_searches")
def test_the_guides_run(briefly):
    write_csv("train.csv", surface(150, 0))
    write_csv("test.csv", surface(150, 1))
    new = pd.DataFrame(surface(5, 2)[:, :2], columns=NAMES[:2])
    new.assign(id=list("abcde")).to_csv("new.csv", index=False)
    Path("configs").symlink_to(ROOT / "configs")
    pages = [re.sub(r"max_steps=\d+", "max_steps=10", (ROOT / guide).read_text()) for guide in GUIDES]
    for page in pages:
        run_page(page, briefly)
    assert len(briefly.commands) >= 20
    assert {"fit", "predict", "shard", "submit", "suggest", "export"} <= set(briefly.commands)
    assert list(pd.read_csv("pred.csv")["id"]) == list("abcde")


@pytest.mark.parametrize(
    ("page", "made"),
    [
        ("first-surrogate", "report.html"),
        ("design-loop", "next.csv"),
        ("failure-map", "report.html"),
        ("maps", "report.html"),
        ("large-data", "runs/trial/model.ckpt"),
    ],
)
def test_the_tutorials_run(briefly, page, made):
    text = (TUTORIALS / f"{page}.md").read_text()
    for full, small in SMALLER.items():
        text = text.replace(full, small)
    run_page(text, briefly)
    assert Path(made).stat().st_size > 0
    assert Path(f"{page}.png").stat().st_size > 5000


@pytest.mark.usefixtures("coarse_searches")
def test_the_tutorial_s_failure_probability_agrees_with_its_simulator(prospar, capsys):
    text = (TUTORIALS / "failure-probability.md").read_text().replace("100_000", "10_000")
    run_page(text.replace("--above 46", "--above 46 --samples 500"), prospar)
    printed = re.search(r"interval (\S+) to (\S+)\nsimulator: (\S+)", capsys.readouterr().out)
    lower, upper, simulated = map(float, printed.groups())
    assert simulated / 2 < lower < simulated < upper < 2 * simulated
    assert Path("propagation.png").stat().st_size > 5000


def test_the_tutorial_of_your_own_training_learns_on_two_processes():
    (script,) = re.findall(r"```py\n(.*?)```", (TUTORIALS / "own-training.md").read_text(), re.DOTALL)
    Path("own_training.py").write_text(script.replace("max_epochs=20", "max_epochs=10").replace("150", "40"))
    printed = run_process(sys.executable, "own_training.py", 2)
    assert float(re.findall(r"RMSE ([\d.]+)", printed)[-1]) < 0.15
    assert Path("own-training.png").stat().st_size > 5000


def test_the_paths_that_the_architecture_names_exist():
    paths = re.findall(r"`([\w/]+(?:\.py|/))`", (ROOT / "docs/architecture.md").read_text())
    everything = [
        path.as_posix() for top in ("prospar_lightning", "tests") for path in (ROOT / top).rglob("*")
    ]
    assert len(paths) > 50
    assert [
        path for path in paths if not any(each.endswith(f"/{path.rstrip('/')}") for each in everything)
    ] == []


def test_the_deep_kernel_tutorial_learns_on_two_ranks():
    (script,) = re.findall(r"```py\n(.*?)```", (TUTORIALS / "deep-kernel.md").read_text(), re.DOTALL)
    Path("deep_kernel.py").write_text(script.replace("max_epochs=20", "max_epochs=8"))
    assert float(re.search(r"Test RMSE: (\S+)", run_ranks(2, "deep_kernel"))[1]) < 0.2


@pytest.mark.parametrize("options", [ModelOptions, DataOptions])
def test_every_option_is_described(options):
    described = "".join(base.__doc__ for base in options.__mro__[:-1])
    assert [field.name for field in fields(options) if f"        {field.name}: " not in described] == []


def documented():
    """Each entry of the reference: a public name, and then its members."""
    for entry in (ROOT / "docs/reference.md").read_text().split("::: prospar_lightning.")[1:]:
        if "." in entry.split()[0]:
            continue  # the options of the entry before it
        thing, members = getattr(prospar_lightning, entry.split()[0]), re.search(r"members: \[(.+)\]", entry)
        yield [thing, *(getattr(thing, name) for name in (members[1].split(", ") if members else []))]


def test_the_reference_has_every_name_parameter_and_result():
    assert (
        sorted(thing.__name__.rpartition(".")[2] for thing, *_ in documented()) == prospar_lightning.__all__
    )
    for owner, *members in documented():
        if inspect.ismodule(owner):
            assert sorted(member.__name__ for member in members) == sorted(owner.__all__)
            continue
        for thing in filter(callable, [owner, *members]):
            # A Trainer calls the hooks, so they have no example of their own.
            assert ">>>" in thing.__doc__ or thing.__name__ in TRAINER_HOOKS, thing
            if thing.__name__ not in MADE_FOR_THE_USER:
                signature = inspect.signature(thing)
                assert all(f"{name}: " in thing.__doc__ for name in signature.parameters if name != "self"), (
                    thing
                )
                assert ("Returns:" in thing.__doc__) == (signature.return_annotation is not None), thing


@pytest.mark.parametrize("entry", list(documented()), ids=lambda entry: entry[0].__name__)
def test_the_examples_of_the_reference_hold(entry, trained):
    write_csv("train.csv", surface(200, 0))
    Path("model.ckpt").symlink_to(trained / "run/model.ckpt")
    names = {name: getattr(prospar_lightning, name) for name in prospar_lightning.__all__}
    text = "\n\n".join(inspect.getdoc(thing) for thing in entry)
    failed, tried = doctest.DocTestRunner().run(doctest.DocTestParser().get_doctest(text, names, "", None, 0))
    assert tried and not failed
