"""Each example runs as a user would run it, and says what it should."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from benchmarks import gpu_check
from tests.common import cases

ROOT = Path(__file__).parents[1]
EXPECTED = {
    "demo": r"Result: Converged.*unseen digits: 9[5-9]",
    "training": r"(.*?accuracy (99|100)\.){6}",
    "physics_informed": r"Adam: least loss.*optax.lbfgs: least.*jaxcg.minimize: least.*resume",
    "bounded_fit": r"Converged.*rates: \[2\.0.*share: 0\.6[89]",
    "counting": r"400 CONVERGED.*within one error: [67]\d%",
    "hanging_chain": r"constraints are met.*on the hill: [1-9]",
    "charges": r"Converged.*Energy: 2255",
    "deblur": r"auto: Converged. \d{3,} calls.*preconditioner: Converged. \d\d calls",
    "curve_fits": r"20000 problems: 20000 CONVERGED.*rate: [01]\.",
    "tune_penalty": r"Converged.*gives 0\.3.*gives 0\.0",
    "checkpoint": r"After 30 iterations: Ran out.*Converged.*without a stop: True",
    "chunks": r"Converged.*slopes: \[ 1\. +-2\.",
    "devices": r"(.*?success True){5}",
}


def test_no_example_is_left_out():
    # The tests of devices run many_hosts, in two processes.
    assert {path.stem for path in ROOT.glob("examples/*.py")} == {*EXPECTED, "many_hosts"}


@pytest.mark.long
@pytest.mark.parametrize("name", cases(EXPECTED, with_nnx="training"))
def test_an_example_runs(name, tmp_path):
    options = {"physics_informed": ["--width", "3"], "deblur": ["--side", "64"]}.get(name, [])
    run = subprocess.run(
        [sys.executable, ROOT / "examples" / f"{name}.py", *options],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(ROOT), "MPLBACKEND": "agg"},
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert run.returncode == 0, run.stderr
    assert re.search(EXPECTED[name], run.stdout, re.S), run.stdout


@pytest.mark.long
def test_the_check_of_a_gpu_passes_on_a_cpu(accelerator, lenient, capsys):
    has_failed = gpu_check.main(["--device", "cpu", "--small"])
    table = capsys.readouterr().out
    assert not has_failed and table.count("| ok |") == 18, table
