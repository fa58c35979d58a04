"""Placing a chunk on one device, or across the devices of one or more hosts."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec
from numpy.typing import NDArray

from jaxlbs.core.platform import current_device, device_is_chosen
from jaxlbs.core.simex.replicates import DRAW_AXES, Chunk


def available() -> tuple[jax.Device, ...]:
    """Those of all hosts, unless `jax.default_device` confines the work to one."""
    return (current_device(),) if device_is_chosen() else tuple(jax.devices())


def on_every_host(value: int, devices: Sequence[jax.Device]) -> NDArray:
    """Each host's own value, if these devices belong to several."""
    if len({device.process_index for device in devices}) == 1:
        return np.array([value])
    from jax.experimental.multihost_utils import process_allgather

    return np.asarray(process_allgather(np.int32(value)))


class Placement:
    """Draws are split among the devices; all else is copied to each, results included.

    Every host holds the same cohort and gets the same results, so all take the same steps.
    """

    def __init__(self, devices: tuple[jax.Device, ...]) -> None:
        self._mesh = None
        self.everywhere: NamedSharding | None = None
        if len(devices) > 1:
            self._mesh = Mesh(np.array(devices), ("draws",), axis_types=(AxisType.Auto,))
            self.everywhere = NamedSharding(self._mesh, PartitionSpec())

    def shared(self, tree: Any) -> Any:
        return jax.device_put(tree) if self._mesh is None else self.split(tree, None)

    def chunk(self, chunk: Chunk) -> Chunk:
        return Chunk(*map(self.split, chunk, DRAW_AXES))

    def split(self, tree: Any, axis: int | None) -> Any:
        if (mesh := self._mesh) is None:
            return tree

        def place(leaf: Any) -> jax.Array:
            leaf = np.asarray(leaf)
            spec = PartitionSpec()
            if axis is not None and leaf.shape[axis] > 1:  # otherwise the draws share it
                spec = PartitionSpec(*[None] * axis, "draws")
            sharding = NamedSharding(mesh, spec)
            return jax.make_array_from_callback(leaf.shape, sharding, lambda index: leaf[index])

        return jax.tree.map(place, tree)
