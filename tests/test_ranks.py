"""Two real processes on gloo, which meet through a file and talk over the loopback interface."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from support import needs

HERE = Path(__file__).parent
LOOPBACK = {"GLOO_SOCKET_IFNAME": "lo" if sys.platform == "linux" else "lo0", "OMP_NUM_THREADS": "1"}


@pytest.mark.slow
def test_every_rank_gets_the_result_of_one_process(tmp_path):
    needs("torch")
    logs = [tmp_path / f"{rank}.log" for rank in range(2)]
    with logs[0].open("w") as first, logs[1].open("w") as second:
        ranks = [
            subprocess.Popen(
                [sys.executable, HERE / "two_ranks.py", str(rank), tmp_path / "meeting"],
                env=os.environ | LOOPBACK,
                stderr=log,
            )
            for rank, log in enumerate((first, second))
        ]
        try:
            codes = [rank.wait(600) for rank in ranks]
        finally:
            for rank in ranks:
                rank.kill()
    assert codes == [0, 0], "\n".join(log.read_text()[-2000:] for log in logs)


@pytest.mark.slow
def test_torchrun_starts_the_example():
    needs("torch")
    meeting = ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"]
    command = [
        "-m",
        "torch.distributed.run",
        *meeting,
        "--nproc-per-node=2",
        HERE.parent / "examples" / "ranks.py",
    ]
    printed = subprocess.check_output(
        [sys.executable, *command], env=os.environ | LOOPBACK, text=True, timeout=600
    )
    before, after = (float(line.split()[-1]) for line in printed.splitlines())
    assert after > 1.5 * before
