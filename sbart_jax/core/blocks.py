"""How orders are grouped for the device."""

from collections.abc import Callable
from typing import Any

import jax

AnyArray = Any  # A NumPy array on the host, or a JAX array on a device.


def map_orders(function: Callable[..., Any], *per_order: Any) -> Any:
    """Apply `function` to each order: one by one on a CPU, where an order fits the cache, and
    all at once on an accelerator."""
    device = jax.config.jax_default_device
    if getattr(device, "platform", device or jax.default_backend()) == "cpu":
        return jax.lax.map(lambda arguments: function(*arguments), per_order)
    return jax.vmap(function)(*per_order)
