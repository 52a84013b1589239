"""Passwords and signed queries reach the server, and nobody else."""

import pickle
import stat
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from prospar_lightning import ProSparError
from prospar_lightning.redaction import redacted
from tests.data.test_remote import clock, site  # noqa: F401 (fixtures)
from tests.distributed.test_submit import tool  # noqa: F401 (a fixture)
from tests.helpers import SMALL, run_process

SECRET = "Zq7secret"
PARTS = st.text("abc019%&=+-_~!$*", min_size=1, max_size=12)


@given(PARTS, PARTS, st.sampled_from(["{}", "Cannot read {}: no.", "{!r} is wrong.", "(at {})."]))
def test_a_message_keeps_all_but_the_login_and_the_query(password, query, sentence):
    url = f"https://me:{password}@{password}@example.org:8/a/b?sig={query}"
    assert redacted(sentence.format(url)) == sentence.format("https://example.org:8/a/b")


@pytest.mark.parametrize(
    "text",
    ["http://example.org:80/a@b", "s3://bucket/part-?.csv", "a@b.csv", "Did you mean https://example.org/a?"],
)
def test_other_text_stays(text):
    assert redacted(text) == text


@pytest.mark.parametrize(
    "source",
    [
        "http://me:SECRET@HOST/t.csv?sig=SECRET",
        "nosuch://me:SECRET@HOST/shards",
        "nosuch://me:SECRET/SECRET@HOST/shards",
        "pipe:curl 'http://me:SECRET@HOST/{}?sig=SECRET'",
    ],
)
def test_no_error_shows_a_secret(prospar, site, source):  # noqa: F811
    site.trouble = lambda request: (403, {})
    source = source.replace("SECRET", SECRET).replace("HOST", site.url.split("/")[2])
    with pytest.raises(ProSparError) as caught:
        prospar("fit", "--data.train", source)
    assert SECRET not in str(caught.value)
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)


def test_a_submitted_job_runs_and_resumes_with_no_secret_in_sight(prospar, site, tool, capsys):  # noqa: F811
    url = site.url.replace("://", f"://me:{SECRET}@") + f"?sig={SECRET}"
    options = ["--data.train", url, *SMALL, "--trainer.max_steps=2", "--trainer.default_root_dir=run"]
    tool("sbatch", "echo 42")
    tool("srun", 'echo "$@" > run/accounting; shift 2; exec "$@"')
    said = prospar("submit", *options, "--dry_run") + prospar("submit", *options)
    said += run_process("bash", "run/job.sbatch")
    said += prospar("fit", "--ckpt_path=run/checkpoints/last.ckpt", "--trainer.max_steps=3")
    assert "Finished" in said and SECRET not in said + capsys.readouterr().out
    assert site.queries == {f"sig={SECRET}"}
    holders = {
        file for file in Path("run").rglob("*") if file.is_file() and SECRET.encode() in file.read_bytes()
    }
    assert {file.name: stat.S_IMODE(file.stat().st_mode) for file in holders} == {
        "config.yaml": 0o600,
        "secrets.sh": 0o600,
    }
