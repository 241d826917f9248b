import gc
import os
import tempfile
from pathlib import Path

import jax
import pytest
from hypothesis import settings

from tests.versions import enable_x64

# Compiling tiny programs is nearly all that the suite does, and these settings make it
# faster. XLA aborts on a flag that it does not know, hence the versions.
_QUICK = "--xla_cpu_parallel_codegen_split_count=1 --xla_backend_optimization_level=0"
_QUICK += " --xla_llvm_disable_expensive_passes=true"
_OLDER = f"{_QUICK} --xla_cpu_use_fusion_emitters=false"
_FLAGS = {(0, 6): _OLDER, (0, 10): _OLDER, (0, 12): _QUICK}
os.environ.setdefault("XLA_FLAGS", _FLAGS.get(jax.__version_info__[:2], ""))
jax.config.update("jax_num_cpu_devices", 8)
jax.config.update("jax_traceback_in_locations_limit", 0)
gc.set_threshold(200_000, 50, 100)
# Many tests compile the same program. The cache lasts for one run of one worker.
_CACHE = tempfile.TemporaryDirectory()
jax.config.update("jax_compilation_cache_dir", _CACHE.name)
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.5)

settings.register_profile("seeded", derandomize=True, max_examples=25, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="module")
def room_for_compiled_code():
    """Each compiled kernel takes memory mappings, and XLA aborts at Linux's limit of 65,530."""
    mappings = Path("/proc/self/maps")
    if mappings.exists() and mappings.read_bytes().count(b"\n") > 40_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture
def x64():
    with enable_x64():
        yield
