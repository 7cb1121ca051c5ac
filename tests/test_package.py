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
# For each package, its parts in rows. A part imports only from its own row and the rows above.
LAYERS = {
    "jaxcg": [
        "_base",
        "beta search manifolds",
        "restart precondition",
        "methods",
        "_solver",
        "transforms _tracing",
        "_stored _sensitivity",
        "_constrained _sampling",
        "_drivers",
        "_api",
        "scipy typing",
        "study __init__",
    ],
    "jaxcg._solver": [
        "causes function extras path",
        "direction messages",
        "result",
        "descent",
        "stopping monitor",
        "ending landing resuming trip",
        "loop __init__",
    ],
}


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


def test_no_two_classes_have_one_name():
    sources = [path.read_text() for path in Path(jaxcg.__file__).parent.rglob("*.py")]
    names = re.findall(r"^class (\w+)", "\n".join(sources), re.MULTILINE)
    assert len(names) > 100 and not {name for name in names if names.count(name) > 1}


def test_whatever_is_not_public_begins_with_an_underscore():
    top = Path(jaxcg.__file__).parent
    names = {path.stem for path in [*top.glob("*.py"), *(a.parent for a in top.glob("*/*.py"))]}
    public = {name for name in names if not name.startswith("_")}
    assert public == {module.__name__[6:] for module in PUBLIC if module != jaxcg} | {"transforms"}


@pytest.mark.parametrize("package", LAYERS)
def test_a_module_imports_nothing_from_a_later_layer(package):
    layer = {name: i for i, names in enumerate(LAYERS[package]) for name in names.split()}
    top, prefix = Path(jaxcg.__file__).parent, package.split(".")
    root = top.joinpath(*prefix[1:])
    for path in root.rglob("*.py"):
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
