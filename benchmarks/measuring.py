"""What the benchmarks share."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path


def seconds(action) -> float:
    start = time.perf_counter()
    action()
    return time.perf_counter() - start


def command(*arguments) -> dict:
    """The JSON of an `apm-fem` command, with the peak memory of its largest process."""
    with tempfile.TemporaryDirectory() as folder:
        words = [sys.executable, "-m", "apm_fem", *map(str, arguments), "--json", "--quiet"]
        process = subprocess.Popen(words, cwd=folder, stdout=subprocess.PIPE)
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"{' '.join(words)} failed")
    return json.loads(output) | {"peak_bytes": usage.ru_maxrss * 1024}


def table(title: str, *columns: str) -> None:
    print(f"\n{title}\n")
    row(*columns)
    row(*["---"] * len(columns))


def row(*cells) -> None:
    texts = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells)
    print("| " + " | ".join(texts) + " |", flush=True)


def run_parts(parts: dict) -> None:
    """Run the parts named on the command line, or all."""
    unknown = set(sys.argv[1:]) - set(parts)
    if unknown:
        raise SystemExit(f"Choose from: {', '.join(parts)}")
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    name = next((line.partition(": ")[2] for line in lines if "model name" in line), "unknown")
    print(f"{os.cpu_count()} cores, {name}")
    for part in sys.argv[1:] or parts:
        parts[part]()
