"""Every test runs with strict promotion, on four virtual devices, in float64 by default."""

import gc
import importlib.metadata
import os
import signal
from pathlib import Path

import jax
import pytest

from jaxcg._drivers import programs

# The suite's time is compilation. These flags cut it to a third.
FLAGS = "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
if importlib.metadata.version("jaxlib").startswith("0.10."):
    FLAGS += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", FLAGS)
MAPS = Path("/proc/self/maps")

jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")
# Tracing and lowering make many small objects, and a source location for each operation.
jax.config.update("jax_traceback_in_locations_limit", 0)
gc.set_threshold(100_000, 50, 100)


def pytest_runtest_setup(item):
    """NNX imports JAX's internals, so a new JAX can break it. The oldest JAX runs these too."""
    if item.get_closest_marker("nnx") and not jax.__version__.startswith("0.10."):
        pytest.importorskip("flax.nnx", exc_type=ImportError)


@pytest.fixture(params=["float32", "float64"])
def dtype(request):
    """JAX's default float type, for the length of the test."""
    with jax.enable_x64(request.param == "float64"):
        yield jax.numpy.dtype(request.param)


@pytest.fixture
def lenient():
    """For other libraries' code, which does not run under strict promotion."""
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


@pytest.fixture
def accelerator(monkeypatch):
    """A plain call goes as it would on an accelerator."""
    monkeypatch.setattr(programs, "_is_cpu", lambda device: False)


@pytest.fixture(params=["python", "while_loop"])
def driver(request):
    """Each of the two drivers of a plain call."""
    if request.param == "while_loop":
        request.getfixturevalue("accelerator")


@pytest.fixture(autouse=True)
def _free_programs():
    """Linux lets a process map 65,530 regions, and a compiled solver takes a thousand."""
    yield
    if MAPS.exists() and MAPS.read_bytes().count(b"\n") > 20_000:
        jax.clear_caches()


@pytest.fixture(autouse=True)
def _python_handles_ctrl_c():
    """A process that was started in the background ignores it."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)


@pytest.fixture
def compilations():
    """A list that gains an entry for each program compiled."""
    found = []

    def listen(event, seconds, **_):
        if event.endswith("backend_compile_duration"):
            found.append(seconds)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield found
    jax.monitoring.unregister_event_duration_listener(listen)
