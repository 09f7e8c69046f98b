"""Check and time the main jobs on whichever device JAX finds."""

import argparse
import json
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from benchmarks.gpu import checks, timings
from benchmarks.gpu.worker import Task, describe, outcomes
from jaxhisd.parallel.devices import cores

MOST_WORKERS = 16  # each holds a context of about 0.5 GB on the device


def in_words(row: dict) -> str:
    if row["status"] != "passed":
        return f"{row['status'].upper()}\n{row.get('error', '')}".rstrip()
    if "machine" in row:
        caveat = "\nThis is a CPU: no figure below was measured on a GPU."
        return row["machine"] + caveat * (row["platform"] == "cpu")
    if "difference_from_cpu" in row:
        return f"right, and within {row['difference_from_cpu']:.0e} of the CPU backend"
    if "contender" not in row:
        return "right"
    words = "{contender}, {results} of {starts} in {seconds:.3g} s, compiling {compiling:.1f} s"
    words = words.format(**row)
    if row.get("peak_device_bytes"):
        words += f", peak {row['peak_device_bytes'] / 1e9:.2f} GB on the device"
    if "jaxhisd_is_faster_by" in row:
        bound = "over " * (row["results"] == 0)
        words += f"; jaxhisd gives {bound}{row['jaxhisd_is_faster_by']:.3g}x its rate"
    return words


class Report:
    """The file is written anew after each row, so a run that is killed keeps what it has."""

    def __init__(self, file: Path, virtual: bool):
        self.rows: list[dict] = []
        self._file, self._virtual = file, virtual
        self._lock, self.began = threading.Lock(), time.monotonic()

    def run(self, task: Task, deadline: float) -> None:
        precision = "float64" if task.double else "float32"
        for figures in outcomes(task._replace(virtual=self._virtual), deadline):
            at = round(time.monotonic() - self.began)
            with self._lock:
                self.rows.append({"name": task.name, "precision": precision, "at": at, **figures})
                whole = {"virtual": self._virtual, "rows": self.rows}
                self._file.write_text(json.dumps(whole, indent=1))
                print(f"{at:4d} s  {task.name}, {precision}: {in_words(figures)}", flush=True)


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gpu", description=__doc__)
    parser.add_argument("words", nargs="*", help="run only the tasks whose names hold one of these")
    parser.add_argument("--output", type=Path, default="gpu.json", help="default gpu.json")
    parser.add_argument("--seconds", type=float, help="for all of it; default 465, 2400 if virtual")
    parser.add_argument(
        "--virtual", action="store_true", help="take the GPU's branches on two virtual CPU devices"
    )
    options = parser.parse_args()
    if options.seconds is None:  # a CPU is slow at a GPU's branches
        options.seconds = 2400 if options.virtual else 465
    names = [*checks.CHECKS, *timings.JOBS]
    options.names = [name for name in names if any(word in name for word in options.words or [""])]
    if not options.names:
        parser.error(f"no task has such a name; choose from: {'; '.join(names)}")
    if not options.output.parent.is_dir():
        parser.error(f"the folder {options.output.parent} does not exist; create it first")
    return options


def main() -> int:
    options = parse()
    report = Report(options.output, options.virtual)
    end = report.began + options.seconds
    report.run(Task(describe, "device"), end)

    jobs = [name for name in timings.JOBS if name in options.names]
    chosen = [name for name in checks.CHECKS if name in options.names]
    deadline = end - options.seconds * len(jobs) / 12  # a hang must leave time for the timings
    with ThreadPoolExecutor(min(cores(), MOST_WORKERS)) as pool:
        tasks = [Task(checks.run, name, double) for name in chosen for double in (True, False)]
        list(pool.map(lambda task: report.run(task, deadline), tasks))
    for done, name in enumerate(jobs):  # one at a time, each within twice its share of the rest
        now = time.monotonic()
        report.run(Task(timings.run, name), min(now + 2 * (end - now) / (len(jobs) - done), end))

    failed = [f"{r['name']}, {r['precision']}" for r in report.rows if r["status"] != "passed"]
    print(f"Not passed: {'; '.join(failed)}." if failed else "Everything passed.")
    print(f"The figures are in {options.output}.")
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main())
