"""Options and output that all benchmarks share."""

import argparse
import importlib.metadata
import json
import os
import platform
import statistics
import sys
import time
from pathlib import Path

import jax


def parser(description):
    options = argparse.ArgumentParser(description=description)
    options.add_argument("--device", default="cpu", help="cpu, gpu or tpu")
    options.add_argument("--out", type=Path, default=Path("results"), help="where to write")
    return options


def use(device, x64=True):
    jax.config.update("jax_default_device", jax.devices(device)[0])
    jax.config.update("jax_enable_x64", x64)


def set_up(options, x64=True):
    """Parse the command line and prepare JAX. Call it before making any array."""
    arguments = options.parse_args()
    try:
        use(arguments.device, x64)
    except RuntimeError as error:
        options.error(f"--device {arguments.device}: {error}")
    arguments.out.mkdir(parents=True, exist_ok=True)
    return arguments


def precisions(dtypes):
    """Each of these names, while it is JAX's default type."""
    for dtype in dtypes:
        jax.config.update("jax_enable_x64", dtype == "float64")
        yield dtype


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def write(arguments, name, *sections):
    """Print a report, and save it under a line that says where it was measured."""
    versions = ", ".join(f"{p} {importlib.metadata.version(p)}" for p in ("jax", "optax"))
    machine = f"{arguments.device}, {os.cpu_count()} {platform.machine()} cores, {versions}"
    text = "\n\n".join([machine, *sections]) + "\n"
    (arguments.out / f"{name}.md").write_text(text)
    print(text)


def clocked(function, *inputs):
    start = time.perf_counter()
    output = jax.block_until_ready(function(*inputs))
    return output, time.perf_counter() - start


def best_times(functions, *inputs, repeats=7, enough=3.0):
    """Each function's output and least time. They take turns, each until `enough` seconds pass."""
    outputs, times = {}, [[] for _ in functions]
    for _ in range(repeats):
        for i, function in enumerate(functions):
            if sum(times[i]) < enough:
                outputs[i], seconds = clocked(function, *inputs)
                times[i].append(seconds)
    return [(outputs[i], min(each)) for i, each in enumerate(times)]


def best_time(function, *inputs, **limits):
    return best_times([function], *inputs, **limits)[0]


def time_ratio(first, second, *inputs, turns=11):
    """The median ratio of times, taken in turns so that a drift in speed falls on both."""
    pairs = [[clocked(f, *inputs)[1] for f in (first, second)] for _ in range(turns)]
    return statistics.median(a / b for a, b in pairs)


def compiled(function, *inputs):
    """The program, and the time to trace, lower and compile it."""
    start = time.perf_counter()
    program = jax.jit(function).lower(*inputs).compile()
    return program, time.perf_counter() - start


def saved(path, key, measure):
    """`measure()`, kept in a JSON file so that an interrupted run need not repeat it."""
    known = json.loads(path.read_text()) if path.exists() else {}
    if key not in known:
        print(key, file=sys.stderr)
        known[key] = measure()
        draft = path.with_suffix(".part")
        draft.write_text(json.dumps(known, indent=1))
        draft.replace(path)
    return known[key]
