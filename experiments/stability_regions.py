"""Draws the stability regions, and the stability function on the real axis."""

import dataclasses
from pathlib import Path

import numpy as np

import srkcd_optax as so
from experiments.common import cli, console, plotting, results
from experiments.common.errors import require
from experiments.common.results import Record


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options(cli.CommonOptions):
    """Draw where |R(z)| <= 1 for several stage counts and dampings."""

    stages: tuple[int, ...] = (1, 2, 3, 5)
    dampings: tuple[float, ...] = (0.0, 0.01, 1.0)


def measure(options: Options) -> tuple[Record, Record]:
    options.require_positive("stages")
    require(max(options.stages) <= 10_000, "--stages must be at most 10000.")
    require(
        len(options.dampings) > 0 and all(0 <= d < np.inf for d in options.dampings),
        "--dampings must be finite and at least 0.",
    )
    limits = [[so.stability.limit(s, d) for s in options.stages] for d in options.dampings]
    return results.settings_of(options, "seed"), {"limits": limits}


def report(record: Record, out: Path) -> None:
    stage_counts, dampings = record["settings"]["stages"], record["settings"]["dampings"]
    limits = record["results"]["limits"]
    rows = [[damping, *row] for damping, row in zip(dampings, limits, strict=True)]
    print(console.table(["damping", *(f"limit, s={s}" for s in stage_counts)], rows))

    real = np.linspace(-1.05 * np.max(limits), 1, 1500)
    imaginary = np.linspace(-1, 1, 301) * (1 + 0.8 * max(stage_counts))
    plane = real[None] + 1j * imaginary[:, None]
    with plotting.figure(out / "stability_regions.png", len(dampings), 2, (5.2, 2.5)) as axes:
        for damping, region, line in zip(dampings, axes[::2], axes[1::2], strict=True):
            for index, stages in enumerate(stage_counts):
                colour = f"C{index}"
                size = np.abs(so.stability.polynomial(plane, stages, damping))
                region.contourf(real, imaginary, size, [0, 1], colors=colour, alpha=0.2)
                region.contour(real, imaginary, size, [1], colors=colour, linewidths=1)
                values = so.stability.polynomial(real, stages, damping)
                line.plot(real, values, color=colour, label=f"s={stages}")
            region.set(title=f"|R(z)| ≤ 1, damping {damping:g}", xlabel="Re z", ylabel="Im z")
            line.axhspan(-1, 1, color="k", alpha=0.06)
            line.set(title=f"R(z), damping {damping:g}", xlabel="z = -αλ", ylim=(-1.5, 1.9))
        axes[1].legend(ncols=len(stage_counts), fontsize="small", loc="upper center")


SCRIPT = cli.Script("stability_regions", Options, measure, report)

if __name__ == "__main__":
    SCRIPT.main()
