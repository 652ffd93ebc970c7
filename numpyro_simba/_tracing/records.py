"""Immutable records that are JAX pytrees, and a look at values that may be traced."""

import copy
import dataclasses
from collections.abc import Hashable, Iterable
from types import ModuleType
from typing import Any, TypeAlias, TypeVar, dataclass_transform

import jax
import numpy as np
from jaxtyping import PyTree

Record = TypeVar("Record")
# Known values stay with NumPy, so that structure can be read from them while JAX traces.
AnyArray: TypeAlias = jax.Array | np.ndarray


def static(**options: Any) -> Any:
    """Mark a field as part of the structure, not a leaf. Its value must be hashable."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def record(cls: type[Record]) -> type[Record]:
    """Make a frozen dataclass a pytree. Unflattening skips `__init__`, so that may validate."""
    options = {"init": "__init__" not in vars(cls), "repr": "__repr__" not in vars(cls)}
    cls = dataclasses.dataclass(frozen=True, eq=False, **options)(cls)
    fields = dataclasses.fields(cls)  # type: ignore[arg-type]
    structure = [field.name for field in fields if field.metadata.get("static")]
    leaves = [field.name for field in fields if field.name not in structure]

    def flatten(self: Record) -> tuple[list[PyTree], tuple[Hashable, ...]]:
        fixed = tuple(getattr(self, name) for name in structure)
        return [getattr(self, name) for name in leaves], fixed

    def unflatten(fixed: tuple[Hashable, ...], children: Iterable[PyTree]) -> Record:
        self = object.__new__(cls)
        vars(self).update(zip(structure + leaves, (*fixed, *children), strict=True))
        return self

    jax.tree_util.register_pytree_node(cls, flatten, unflatten)
    return cls


def evolve(self: Record, **changes: object) -> Record:
    """A copy of a record with some fields replaced."""
    changed = copy.copy(self)
    vars(changed).update(changes)
    return changed


def owned(value: Any) -> Any:
    """A copy of an array that its maker could still change. JAX's arrays and numbers cannot be."""
    is_mutable = hasattr(value, "__array__") and not isinstance(value, jax.Array | np.generic)
    return np.array(value) if is_mutable and not is_traced(value) else value


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def numpy_for(*trees: PyTree) -> ModuleType:
    """`jax.numpy` if any value is traced, and otherwise NumPy, whose results stay known."""
    return jax.numpy if is_traced(trees) else np


def known(value: object) -> np.ndarray | None:
    """The value as a NumPy array, or None while JAX is tracing it."""
    return None if isinstance(value, jax.core.Tracer) else np.asarray(value)
