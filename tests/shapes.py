"""A pytest plugin, loaded before the package: check the arrays' annotated shapes at run time."""

from jaxtyping import install_import_hook

install_import_hook(
    [f"sbart_jax.{layer}" for layer in ("core", "template", "inference", "model")],
    "beartype.beartype(conf=beartype.BeartypeConf(is_pep484_tower=True))",
)
