"""An optimizer's state is flat, as checkpoints store it. Each part owns some of its fields."""

from typing import Any, TypeVar

Record = TypeVar("Record")


def read(part: type[Record], state: Any) -> Record:
    return part(*(getattr(state, name) for name in part._fields))  # type: ignore[attr-defined]
