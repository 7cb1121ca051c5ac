"""Every method on the CUTEst problems with at most 100 variables."""

import dataclasses

import numpy as np
import pandas

import jaxcg
from benchmarks import common
from benchmarks.cutest import ratio
from jaxcg import study

SIZES = (12, 100)
# These count the variables, to choose a preconditioner or a period.
SIZE_MATTERS = ["auto", "hz", "dk"]
# These three would take longer than all the rest. No peer solves the first two.
SLOW = ["DMN15102LS", "DMN15103LS", "VANDANMSLS"]


def padded(problem):
    """The problem with unused variables added, so that many share one compilation.

    Their gradient is zero, so no method moves them.
    """
    size = next(size for size in SIZES if problem.n <= size)
    return dataclasses.replace(
        problem,
        fun=lambda x: problem.fun(x[: problem.n]),
        x0=np.pad(problem.x0, (0, size - problem.n)),
    )


def main():
    arguments = common.set_up(common.parser(__doc__))
    problems = [p for p in study.cutest(max(SIZES)) if p.name not in SLOW]
    path = arguments.out / "methods.jsonl"
    others = [name for name in jaxcg.methods.names() if name not in SIZE_MATTERS]
    frame = pandas.concat(
        [
            study.compare(SIZE_MATTERS, problems, path=arguments.out / "cutest-counts.jsonl"),
            study.compare(others, map(padded, problems), path=path),
        ]
    )
    solved = frame.groupby("method").solved.sum()
    rows = [
        [name, solved[name], ratio(frame, name, "hz")] for name in ["auto", *jaxcg.methods.names()]
    ]
    common.write(
        arguments,
        "methods",
        common.table(["method", f"solved of {len(problems)}", "calls, to hz"], rows),
    )


if __name__ == "__main__":
    main()
