"""Whole commands on one rank and on two, with a thread each: python -m scripts.speed.ranks TRAIN [TEST]

It reads each rank's CPU time and memory from Linux's /proc. A rank that waits uses no CPU.
"""

import argparse
import itertools
import os
import re
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

TORCHRUN = ["-m", "torch.distributed.run", "--standalone", "--local-addr=127.0.0.1", "--nproc-per-node=2"]


def family(pid: int) -> list[int]:
    children = [
        text for path in Path(f"/proc/{pid}/task").glob("*/children") for text in path.read_text().split()
    ]
    return [pid, *(other for child in children for other in family(int(child)))]


def measured(command: list[str]) -> tuple[float, str]:
    """The seconds, and a line for each rank."""
    started, seen = time.perf_counter(), dict[int, tuple[float, ...]]()
    process = subprocess.Popen([sys.executable, *command], env=os.environ | {"OMP_NUM_THREADS": "1"})
    for look in itertools.takewhile(lambda _: process.poll() is None, itertools.count()):
        with suppress(OSError):
            for pid in family(process.pid)[command[:2] == TORCHRUN[:2] :]:
                ticks = sum(map(int, Path(f"/proc/{pid}/stat").read_text().split()[13:15]))
                own = re.findall(r"RssAnon:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())
                maps = Path(f"/proc/{pid}/smaps").read_text() if look % 8 == 0 else ""
                sizes = re.findall(r"\.tiles\nSize:\s*(\d+).*?Rss:\s*(\d+)", maps, re.DOTALL)
                shares = [
                    int(read) / int(size) for size, read in sorted(sizes, key=lambda pair: int(pair[0]))[-1:]
                ]
                _, memory, *earlier = seen.get(pid, (0, 0))
                seen[pid] = (
                    ticks / os.sysconf("SC_CLK_TCK"),
                    max([memory, *map(int, own)]),
                    *earlier,
                    *shares,
                )
        time.sleep(0.4)
    seconds, lines = time.perf_counter() - started, []
    if process.returncode:
        raise SystemExit("That command failed.")
    for busy, memory, *shares in (each for each in seen.values() if each[0] > 1):
        tiles = f", {sorted(shares)[len(shares) // 2]:.0%} of the tiles in its pages" if shares else ""
        lines.append(
            f"\n    a rank: idle {1 - busy / seconds:.0%}, {memory / 1024:,.0f} MB of its own{tiles}"
        )
    return seconds, "".join(lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("train", help="a table, or shards")
    parser.add_argument("test", nargs="?", help="a large table, to time test and predict too")
    options, found = parser.parse_args(), []
    prospar = ["-m", "prospar_lightning"]
    starts = {"one rank": (prospar, 1), "two by torchrun": ([*TORCHRUN, *prospar], 2), "two": (prospar, 2)}
    with tempfile.TemporaryDirectory() as folder:
        model = f"--ckpt_path={folder}/one rank/model.ckpt"
        for name, (start, ranks) in starts.items():
            commands = {
                "fit": [f"--data.train={options.train}", f"--trainer.default_root_dir={folder}/{name}"],
                "test": [model, f"--data.test={options.test}"],
                "predict": [model, f"--data.predict={options.test}", f"--output={folder}/out.parquet"],
            }
            for command in commands if options.test and name != "two" else ["fit"]:
                found.append(
                    (
                        command,
                        name,
                        *measured([*start, command, *commands[command], f"--trainer.devices={ranks}"]),
                    )
                )
    alone = {command: seconds for command, name, seconds, _ in found if name == "one rank"}
    for command, name, seconds, each_rank in sorted(found):
        print(f"{command}, {name}: {seconds:.0f} s, {alone[command] / seconds:.2f}×{each_rank}")


if __name__ == "__main__":
    main()
