import os

import jax
import pytest
from hypothesis import settings

# Compiling tiny programs is nearly all that the suite does, and these flags make it
# several times faster. XLA aborts on a flag that it does not know, hence the version.
if jax.__version__.startswith("0.10."):
    os.environ.setdefault(
        "XLA_FLAGS",
        "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1 "
        "--xla_backend_optimization_level=0",
    )
jax.config.update("jax_num_cpu_devices", 8)

settings.register_profile("seeded", derandomize=True, max_examples=25, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture
def x64():
    with jax.enable_x64():
        yield
