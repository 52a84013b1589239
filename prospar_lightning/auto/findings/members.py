"""Sentences about the structure that a model's members (the models in its blends) have found.

A fit logs them as it ends, and `Surrogate.findings` returns them.
"""

from prospar_lightning.auto.blend.outputs import Model, component_of
from prospar_lightning.auto.calibration.scores import component_label
from prospar_lightning.io.columns import Columns


def members_in_words(model: Model, columns: Columns) -> list[str]:
    """Return sentences for the user on the structure, such as a cycle, that the blended models have found.

    Models with a weight of zero are skipped. There are no sentences if many targets were compressed to
    principal components, since those mean nothing to the user.
    """
    if model.basis.compressed:
        return []
    found = []
    for name in model.weights():
        label = (
            f"For {component_label(model, component_of(name), columns)!r}: " if model.basis.own > 1 else ""
        )
        sentences = model.members[name].findings(model.transforms.inputs, columns)
        found += [label + sentence for sentence in sentences]
    return found
