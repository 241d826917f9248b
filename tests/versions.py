"""What has another name in the oldest supported JAX and Flax."""

import jax
import jax.experimental
from flax import nnx

enable_x64 = jax.enable_x64 if hasattr(jax, "enable_x64") else jax.experimental.enable_x64
set_mesh = jax.set_mesh if hasattr(jax, "set_mesh") else jax.sharding.use_mesh
as_pure = nnx.as_pure if hasattr(nnx, "as_pure") else nnx.pure
