"""jaxcg beside its peers on CUTEst. An interrupted run resumes where it stopped."""

import matplotlib.pyplot as plt
import numpy as np

from benchmarks import common, peers
from jaxcg import study

REFERENCE, PLAIN_REFERENCE = "CG_DESCENT", "CG_DESCENT, memory 0"
PARTS = ["counts", "perturbed", "times"]


def solvers():
    return {
        "auto": "auto",
        "hz": "hz",
        REFERENCE: peers.cg_descent(11),
        PLAIN_REFERENCE: peers.cg_descent(0),
        "optax.lbfgs": peers.traced(peers.optax_lbfgs),
        "SciPy L-BFGS-B": peers.scipy_minimize("L-BFGS-B"),
        "SciPy CG": peers.scipy_minimize("CG"),
        "jaxopt CG": peers.traced(peers.jaxopt_cg),
        "Optimistix CG": peers.traced(peers.optimistix_cg),
    }


def ratio(frame, method, reference, cost="nfev"):
    """The geometric mean of the ratio of costs, over the problems that both solve."""
    costs = frame[frame.solved].pivot(index="problem", columns="method", values=cost)
    if method not in costs or reference not in costs:
        return "–"
    return f"{np.exp(np.log(costs[method] / costs[reference]).mean()):.2f}"


def summary(frame, references, cost="nfev", name="calls"):
    header = ["solver", f"solved of {frame.problem.nunique()}"]
    rows = [
        [method, rows.solved.sum(), *(ratio(frame, method, r, cost) for r in references)]
        for method, rows in frame.groupby("method", sort=False)
    ]
    return common.table(header + [f"{name}, to {r}" for r in references], rows)


def failures(frame):
    ours = frame[~frame.solved & frame.method.isin(["auto", "hz"])]
    rows = [
        [r.method, r.problem, r.n, r.status, f"{r.grad_norm:.1e}"]
        for r in ours.sort_values(["method", "problem"]).itertuples()
    ]
    return common.table(["solver", "unsolved", "n", "status", "‖g‖∞"], rows)


def main():
    options = common.parser(__doc__)
    options.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    options.add_argument("--solvers", nargs="+", choices=list(solvers()), metavar="NAME")
    options.add_argument("--max-size", type=int, default=10_000)
    options.add_argument("--seeds", type=int, default=1, help="perturbed starts per problem")
    arguments = common.set_up(options)
    problems = study.cutest(arguments.max_size)
    chosen = {k: v for k, v in solvers().items() if k in (arguments.solvers or [k])}
    rivals = {k: v for k, v in chosen.items() if k in ("auto", REFERENCE)}

    def compare(name, methods, problems, **options):
        path = arguments.out / f"cutest-{name}.jsonl"
        return study.compare(methods, problems, path=path, **options)

    def draw(frame, cost, name):
        study.plot_profile(frame, cost).figure.savefig(
            arguments.out / name, dpi=120, bbox_inches="tight"
        )
        plt.close()

    sections = []
    if "counts" in arguments.parts:
        frame = compare("counts", chosen, problems)
        sections += [
            "## Standard starts",
            summary(frame, [REFERENCE, PLAIN_REFERENCE]),
            failures(frame),
        ]
        draw(frame, "nfev", "cutest-calls.png")
    if "perturbed" in arguments.parts and rivals:
        moved = [p.perturbed(seed + 1) for p in problems for seed in range(arguments.seeds)]
        frame = compare("perturbed", rivals, moved)
        sections += ["## Perturbed starts", summary(frame, [REFERENCE]), failures(frame)]
    if "times" in arguments.parts and rivals:
        # Only problems that both solve enter the ratio, and failures are slow.
        solved = compare("counts", rivals, problems).groupby("problem").solved.all()
        frame = compare("times", rivals, [p for p in problems if solved[p.name]], timed=True)
        sections += ["## Time", summary(frame, [REFERENCE], "seconds", "time")]
        sections += ["CG_DESCENT pays Python's cost on every call of the objective."]
        for name, part in frame.groupby(np.where(frame.n > 100, "n > 100", "n ≤ 100")):
            sections += [f"{name}: {ratio(part, 'auto', REFERENCE, 'seconds')}"]
        draw(frame, "seconds", "cutest-time.png")
    common.write(arguments, "cutest", *sections)


if __name__ == "__main__":
    main()
