"""The step as another library would take it."""

from typing import Any, ClassVar

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import srkcd_optax as so
from experiments.bench import programs
from experiments.bench.programs import Program
from experiments.bench.workloads import Workload


def through_diffrax(work: Workload, stages: int) -> Program:
    """SRKCD's tableau, stepped by Diffrax's general Runge-Kutta solver."""
    ours = so.tableaus.rkc(stages)

    class Chebyshev(diffrax.AbstractERK):
        tableau: ClassVar[Any] = diffrax.ButcherTableau(
            c=ours.a.sum(axis=1)[1:],
            b_sol=ours.b,
            b_error=np.zeros(stages),
            a_lower=tuple(ours.a[i, :i] for i in range(1, stages)),
        )
        interpolation_cls: ClassVar[Any] = diffrax.LocalLinearInterpolation

    def downhill(time: Any, params: Any, batch: Any) -> Any:
        return jax.tree.map(jnp.negative, jax.grad(work.loss)(params, batch))

    def step(params: Any, batch: Any) -> Any:
        solver = Chebyshev()
        arguments: Any = (diffrax.ODETerm(downhill), 0.0, programs.RATE, params, batch)
        return solver.step(*arguments, solver.init(*arguments), False)[0]  # type: ignore[call-arg]

    return Program(step, work.params, work.batch)
