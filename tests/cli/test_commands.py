import json
import re
import signal
import subprocess
import sys
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from prospar_lightning import ProSparError, load
from prospar_lightning.cli import trainer_commands, trainer_options
from prospar_lightning.cli.lightning_cli import CommandLine
from prospar_lightning.cli.main import COMMANDS
from prospar_lightning.data.synthetic import g_function, michalewicz
from tests.helpers import NAMES, PROSPAR, ROOT, SMALL, run_process, surface, write_csv


def test_the_functions_have_their_known_values():
    assert michalewicz(np.array([[2.20, 1.57]]))[0] == pytest.approx(-1.8013, abs=1e-3)
    assert g_function(np.array([[0.0, 0.0, 0.0]]))[0] == pytest.approx(3 * 2 * 5 / 3)


def test_generate_writes_a_latin_hypercube(prospar):
    prospar("generate", "gfunction", "--dim=3", "--rows=50", "--output=g.csv.gz")
    table = pd.read_csv("g.csv.gz")
    assert list(table) == ["x1", "x2", "x3", "y"]
    assert sorted((table["x2"] * 50).astype(int)) == list(range(50))
    np.testing.assert_allclose(table["y"], g_function(table.to_numpy()[:, :3]), atol=1e-3)


@pytest.mark.parametrize("output", ["out.csv", "out.parquet"])
@pytest.mark.parametrize("through_lightning", [[], ["--trainer.accelerator=cpu"]])
def test_predict_keeps_order_ids_and_units(prospar, trained, output, through_lightning):
    x = np.vstack([[5500, 0.1], [9000, 0], [5100, -0.3]])
    pd.DataFrame({"Angle": x[:, 1], "id": ["007", "b", "c"], "speed": x[:, 0]}).to_csv("new.csv", index=False)
    model = trained / "run/model.ckpt"
    said = prospar(
        "predict",
        "--ckpt_path",
        model,
        "--data.predict=new.csv",
        "--data.carry=id",
        "--level=0.5",
        "--output",
        output,
        *through_lightning,
    )
    table = pd.read_csv(output) if output.endswith("csv") else pd.read_parquet(output)
    assert list(table) == ["id", "mean", "std", "lower", "upper"] and list(table["id"]) == ["007", "b", "c"]
    np.testing.assert_allclose(
        table.iloc[:, 1:].T, [*load(model).predict(x, True), *load(model).interval(x, 0.5)]
    )
    assert "1 of 3 rows lie outside the training range (in speed)" in said


def test_validate_and_test_score_every_row(prospar, trained):
    rows, model = surface(1000, 1), trained / "run/model.ckpt"
    expected = f"rmse      {np.sqrt(np.mean((load(model).predict(rows[:, :2]) - rows[:, 2]) ** 2)):.4g}"
    assert expected in prospar("test", "--ckpt_path", model, "--data.test", trained / "test.csv")
    assert expected in prospar("validate", "--ckpt_path", model, "--data.val", trained / "test.csv")
    assert "rmse      0.0" in prospar(
        "validate", "--ckpt_path", model, "--config", trained / "run/config.yaml"
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("fit", "--data.train"),
        ("fit --data.train missing.csv", "missing.csv does not exist"),
        ("fit --data.train t.csv --data.target Drg", "no column 'Drg'"),
        ("fit --data.train t.csv --data.inputs speed,drag --data.target drag", "'drag' is given twice"),
        (
            "fit --data.train t.csv --data.target angle --data.log_target true",
            r"line \d+, column 'angle'.*logarithm",
        ),
        ("fit --data.train t.csv --model.num_experts 0", "^--model.num_experts is 0"),
        ("fit --data.train t.csv --model.num_experts many", "model.num_experts"),
        ("fit --data.train t.csv --model.experts 3", "model.experts"),
        ("fit --data.train t.csv --data.holdout 50", "--data.holdout"),
        ("fit --data.train t.csv --trainer.max_steps 0", "--trainer.max_steps"),
        ("fit --data.train t.csv --trainer.precision bf16-mixed", "--trainer.precision"),
        ("fit --data.train t.csv --trainer.accelerator abacus", "abacus"),
        ("fit --data.train t.csv --trainer.default_root_dir t.csv", "is a file"),
        ("fit --config missing.yaml", "missing.yaml"),
        ("test --data.test t.csv", "--ckpt_path"),
        ("test --ckpt_path t.csv --data.test t.csv", "t.csv is damaged"),
        ("test --ckpt_path MODEL", "--data.test"),
        ("predict --ckpt_path MODEL --data.predict other.csv", "other.csv has no column 'angle'"),
        ("predict --ckpt_path MODEL --data.predict t.csv --output t.csv", "also an input"),
        ("predict --ckpt_path MODEL --data.predict t.csv --level 95", "level"),
        ("generate sphere --output s.csv", "michalewicz"),
        ("generate gfunction --output s.doc", "must end in"),
        ("train", "no command 'train'"),
    ],
)
def test_bad_input_is_one_line_and_leaves_nothing(prospar, trained, arguments, message):
    write_csv("t.csv", surface(50, 0))
    write_csv("other.csv", surface(50, 0), ["speed", "mass", "drag"])
    with pytest.raises(ProSparError, match=message) as refusal:
        prospar(*arguments.replace("MODEL", str(trained / "run/model.ckpt")).split())
    assert "\n" not in str(refusal.value)
    assert sorted(str(path) for path in Path().rglob("*") if path.is_file()) == ["other.csv", "t.csv"]


def test_an_error_exits_without_a_traceback():
    done = subprocess.run([*PROSPAR, "shard", "missing.csv", "--output=s"], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (
        2,
        "prospar: error: missing.csv does not exist. Check the path.\n",
    )


@pytest.mark.parametrize("command", COMMANDS)
def test_help_is_short(prospar, capsys, command):
    with pytest.raises(SystemExit):
        prospar(command, "--help")
    assert 5 < len(capsys.readouterr().out.splitlines()) < 110


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        ("fit --help", "--model.num_experts"),
        ("test -h", "--data.test"),
        ("fit --model.experts 3", "Did you mean --model.num_experts"),
        ("fit --trainer.max_step_count 3", "Did you mean --trainer.max_steps"),
        ("fit --model.kernel cubic", "choose from rbf"),
        ("fit --data.batch_size=many", "--data.batch_size cannot be 'many'"),
        ("fit --trainer.max_time 10:00", "DD:HH:MM:SS"),
    ],
)
def test_help_and_mistakes_come_without_torch(arguments, said):
    probe = "import sys; sys.modules['torch'] = None; from prospar_lightning.cli.main import main; main()"
    done = subprocess.run([sys.executable, "-c", probe, *arguments.split()], capture_output=True, text=True)
    assert said in done.stdout + done.stderr and "Traceback" not in done.stderr


def test_the_quick_parser_takes_all_that_the_full_one_does(monkeypatch):
    reached = []
    monkeypatch.setattr(trainer_commands, "run", lambda arguments, _: reached.append(arguments))
    full = CommandLine("fit", []).config.clone(with_meta=False)
    as_text = {name: value if isinstance(value, str) else json.dumps(value) for name, value in full.items()}
    arguments = [f"--{name}={text}" for name, text in as_text.items() if name != "config"]
    arguments += [
        "--data.inputs+=a",
        "--trainer.strategy.expert_partitions",
        "2",
        "--model.num_exp",
        "3",
        "--model={}",
        "--print_config",
    ]
    trainer_options.run(["fit", *arguments])
    assert len(arguments) > 70 and reached == [["fit", *arguments]]


def test_help_and_predict_skip_needless_imports(trained):
    probe = "import sys; from prospar_lightning.cli.main import run; run(sys.argv[1:]); print(*sys.modules)"
    assert not {"torch", "numpy"} & set(run_process(sys.executable, "-c", probe, "--help").split())
    loaded = run_process(
        sys.executable,
        "-c",
        probe,
        "predict",
        f"--ckpt_path={trained}/run/model.ckpt",
        f"--data.predict={trained}/test.csv",
    )
    assert not {"lightning", "torchmetrics", "matplotlib", "sklearn"} & set(loaded.split())


@pytest.mark.parametrize("config", sorted((ROOT / "configs").rglob("*.yaml")), ids=lambda path: path.name)
def test_configs_parse(config):
    assert (
        CommandLine("fit", ["--config", str(config)]).config.clone(with_meta=False)
        != CommandLine("fit", []).config
    )


@pytest.mark.usefixtures("coarse_searches")
def test_the_report_keeps_names_as_text(prospar):
    names = ["<script>alert(1)</script>", "$\\frac{$ 温度", '"><b>']
    pd.DataFrame(surface(300, 0), columns=NAMES).set_axis(names, axis=1).to_csv("t.csv", index=False)
    prospar("fit", "--data.train=t.csv", *SMALL, "--trainer.max_steps=60")
    prospar("report", "--ckpt_path=runs/t/model.ckpt", "--data.test=t.csv")
    page, tags, text = Path("report.html").read_text(), [], []
    parser = HTMLParser()
    parser.handle_starttag, parser.handle_data = lambda tag, _: tags.append(tag), text.append
    parser.feed(page)
    assert not {"script", "b", "link"} & set(tags) and names[0] in text
    assert tags.count("figcaption") == 8 and re.findall(r'src="(\w+):', page) == ["data"] * 6
    rows = surface(300, 0)
    errors = load("runs/t/model.ckpt").predict(rows[:, :2]) - rows[:, 2]
    assert f"{np.sqrt(np.mean(errors**2)):.5g}" in text
    assert f"<tr><td>{np.abs(errors).argmax() + 1}</td>" in page


def test_termination_on_the_way_out_leaves_no_traceback():
    program = (
        "import atexit, signal; from prospar_lightning.cli.main import main; "
        "atexit.register(lambda: signal.raise_signal(signal.SIGTERM)); main()"
    )
    done = subprocess.run([sys.executable, "-c", program, "--help"], capture_output=True, text=True)
    assert "usage" in done.stdout and (done.returncode, done.stderr) == (-signal.SIGTERM, "")
