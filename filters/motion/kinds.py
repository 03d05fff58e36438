"""Every kind of motion."""

from collections.abc import Collection, Mapping

from zakai.filters.formulas.toml_table import Table
from zakai.filters.kernels.compiling import one_of
from zakai.filters.motion.base import Motion
from zakai.filters.motion.diffusion import Diffusion

KINDS: tuple[type[Motion], ...] = (Diffusion,)

sample_step = one_of([kind.sample_step for kind in KINDS])


def read_motion(
    tables: Mapping[str, Table], variables: Collection[str], other_keys: Collection[str]
) -> Motion:
    """The kind whose keys the states use; by default the first."""
    used = {key for table in tables.values() for key in table.content}
    kind = next((kind for kind in KINDS if used & set(kind.keys)), KINDS[0])
    for table in tables.values():
        table.allow(*kind.keys, *other_keys)
    return kind.read(tables, variables)
