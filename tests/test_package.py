"""What the package promises: its names, and that importing it changes nothing."""

import ast
import inspect
import re
import subprocess
import sys
import typing
from pathlib import Path

import pytest

import jaxcg
import jaxcg.study

PUBLIC = {
    jaxcg: """Bounds Constraint Covariance History Method Result Status Step beta cg covariance
        manifolds methods minimize minimize_many precondition restart scale_by_cg
        scale_by_line_search scipy search typing value_and_grad_from_state""",
    jaxcg.scipy: "minimize",
    jaxcg.typing: """FirstTrial Iterate LineSearch Manifold Pairs Preconditioner
        PreconditionerLike PyTree Restart Rule Scalar""",
    jaxcg.manifolds: "simplex sphere stiefel",
    jaxcg.beta: """ThreeTerm andrei_plus between conjugate_descent dai dai_hybrid dai_kou
        dai_kou_floor dai_liao dai_liao_plus dai_yuan daniel descent_dai_liao
        fatemi_limit fatemi_m1 fatemi_m2 fletcher_reeves hager_zhang hager_zhang_floor
        hestenes_stiefel ivan_lajan liu_storey maximum minimum modified_secant
        nezhadhosein nonnegative perry polak_ribiere regularized_secant scaled shanno
        sufficient_descent three_term_fletcher_reeves three_term_hestenes_stiefel
        three_term_polak_ribiere touati_ahmed_storey""",
    jaxcg.search: """Outcome accelerated approximate_wolfe armijo grippo_lucidi predicted
        quadratic_probe shanno_phua slope_ratio strong_wolfe wolfe""",
    jaxcg.restart: "any_of never periodic powell",
    jaxcg.precondition: "dense hessian limited_memory subspace varying",
    jaxcg.methods: "get names",
    jaxcg.study: """Problem Run Solver compare cutest diagnostics ivan_lajan load pairwise
        plot_convergence plot_profile profile scalable""",
}
LAYERS = [
    "_xla _vectors _checks _codes _differences _parametric step",
    "beta",
    "search",
    "_bounds _constraints manifolds",
    "restart precondition",
    "methods",
    "_extras direction",
    "transforms",
    "solve",
    "_errors scipy typing",
]
SOLVE_LAYERS = [
    "causes",
    "messages",
    "result",
    "tracing",
    "descent",
    "stopping",
    "reporting",
    "implicit",
    "loop",
    "domain",
    "call",
    "drivers",
    "many",
    "minimize batch monitor __init__",
]


@pytest.mark.parametrize("module", PUBLIC, ids=lambda module: module.__name__)
def test_the_exports_are_these_and_each_has_a_docstring(module):
    assert sorted(module.__all__) == PUBLIC[module].split()
    exported = [getattr(module, name) for name in module.__all__]
    assert all(inspect.getdoc(part) for part in exported if not typing.get_origin(part))


def test_every_class_of_ours_in_a_public_signature_can_be_imported():
    exported = [getattr(module, name) for module in PUBLIC for name in module.__all__]
    signatures = [str(inspect.signature(f)) for f in exported if inspect.isfunction(f)]
    named = set(re.findall(r"jaxcg[\w.]*\.([A-Z]\w+)", " ".join(signatures)))
    assert "LineSearch" in named and named <= {name for m in PUBLIC for name in m.__all__}


def test_the_citation_names_this_version():
    citation = (Path(__file__).parents[1] / "CITATION.cff").read_text()
    assert f"\nversion: {jaxcg.__version__}\n" in citation


def test_the_codes_that_users_store_keep_their_values():
    names = "CONVERGED MAX_ITERATIONS MAX_EVALUATIONS NO_PROGRESS NOT_FINITE UNBOUNDED STOPPED"
    names += " MAX_TIME INFEASIBLE"
    assert [jaxcg.Status(i).name for i in range(9)] == names.split()
    assert [jaxcg.search.Outcome(i).name for i in range(4)] == [
        "ACCEPTED",
        "SEARCHING",
        "FAILED",
        "UNBOUNDED",
    ]


@pytest.mark.parametrize(("package", "layers"), [("jaxcg", LAYERS), ("jaxcg.solve", SOLVE_LAYERS)])
def test_a_module_imports_nothing_from_a_later_layer(package, layers):
    layer = {name: i for i, names in enumerate(layers) for name in names.split()}
    top, prefix = Path(jaxcg.__file__).parent, package.split(".")
    root = top.joinpath(*prefix[1:])
    for path in set(root.rglob("*.py")) - {top / "__init__.py", *top.glob("study/*")}:
        own = layer[path.relative_to(root).parts[0].removesuffix(".py")]
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith(package):
                parts = node.module.split(".")[len(prefix) :][:1] or [a.name for a in node.names]
                assert all(layer[part] <= own for part in parts), (path, node.module)


def test_importing_loads_no_extras_and_changes_no_setting():
    program = """
import sys, jax, optax
before = dict(jax.config.values)
import jaxcg
assert jax.config.values == before
extras = {"matplotlib", "pandas", "sif2jax", "tqdm", "scipy.optimize", "jaxcg.study"}
assert not extras & set(sys.modules)
assert not jax.live_arrays()
"""
    subprocess.run([sys.executable, "-c", program], check=True, cwd=Path(__file__).parents[1])
