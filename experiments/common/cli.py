"""What every script shares: measure or reload, save, print and draw."""

import dataclasses
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, Generic, TypeVar

import tyro

from experiments.common import console, results
from experiments.common.errors import InputError, require
from experiments.common.results import Record


@dataclasses.dataclass(frozen=True, kw_only=True)
class CommonOptions:
    seed: int = 0
    """Seed of all randomness; the first one, where several are run."""
    out: Path = Path("results")
    """Folder for the result file and the figures."""
    redraw: Path | None = None
    """Report and draw from this result file instead of measuring."""

    def require_positive(self, *names: str) -> None:
        for name in names:
            value = getattr(self, name)
            values = value if isinstance(value, tuple) else (value,)
            require(
                len(values) > 0 and all(0 < v < float("inf") for v in values),
                f"--{name.replace('_', '-')} is {value}, but must be finite and above 0.",
            )


Options = TypeVar("Options", bound=CommonOptions)


@dataclasses.dataclass(frozen=True)
class Script(Generic[Options]):
    """A command line.

    Attributes:
      name: the module's name, which its files are named after.
      options: the dataclass of its flags.
      measure: returns the settings and the results.
      report: prints and draws the content of a result file into a folder.
    """

    name: str
    options: type[Options]
    measure: Callable[[Options], tuple[Record, Record]]
    report: Callable[[Record, Path], None]

    def run(self, options: Options) -> Record:
        require(options.seed >= 0, f"--seed is {options.seed}, but must be 0 or more.")
        results.make_folder(options.out)
        if options.redraw is None:
            path = options.out / f"{self.name}.json"
            record = results.save(path, self.name, *self.measure(options))
            print(f"Wrote {path}")
            self.report(record, options.out)
            return record
        record = results.load_whole(options.redraw, self.name)
        try:
            self.report(record, options.out)
        except KeyError as error:
            raise InputError(
                f"{options.redraw}: it lacks {error}. Pass the {self.name}.json of a finished run."
            ) from error
        return record

    def main(self, arguments: Sequence[str] | None = None) -> Record:
        console.spell_out_what_cannot_be_encoded()
        program = f"python -m experiments.{self.name}"
        options: Any = tyro.cli(self.options, args=arguments, prog=program)
        try:
            return self.run(options)
        except InputError as error:
            sys.exit(f"error: {error}")
