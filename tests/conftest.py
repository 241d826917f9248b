import os

import jax
import pytest
from hypothesis import settings

# Compiling tiny programs is nearly all that the suite does, and these flags make it
# faster. XLA aborts on a flag that it does not know, hence the versions.
_QUICK = "--xla_cpu_parallel_codegen_split_count=1 --xla_backend_optimization_level=0"
_FLAGS = {(0, 10): f"{_QUICK} --xla_cpu_use_fusion_emitters=false", (0, 12): _QUICK}
os.environ.setdefault("XLA_FLAGS", _FLAGS.get(jax.__version_info__[:2], ""))
jax.config.update("jax_num_cpu_devices", 8)

settings.register_profile("seeded", derandomize=True, max_examples=25, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture
def x64():
    with jax.enable_x64():
        yield
