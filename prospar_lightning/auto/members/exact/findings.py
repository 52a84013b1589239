"""Sentences that tell the user what structure an exact GP's kernel search has found.

`ExactGP.findings` calls this module. `fit` prints the sentences, and the report and `model.findings` hold
them too.
"""

import math

import torch
from torch import Tensor

from prospar_lightning.auto.findings.words import joined, length_along, number
from prospar_lightning.auto.transforms.inputs import InputTransform
from prospar_lightning.gp.exact.kernel import ExactKernel
from prospar_lightning.gp.exact.terms import PeriodicTerm, RotatedTerm, Term
from prospar_lightning.gp.scaling import Scaling
from prospar_lightning.gp.tensors import squared_distances
from prospar_lightning.io.columns import Columns

# A term is mentioned if it varies over the rows by at least this share of the target's standard deviation.
LEAST_SHARE = 0.01
# A term's variation is measured on this many points.
MEASURED_POINTS = 400
# An input is mentioned if a term's length-scale along it is under this many of its standard deviations.
LONGEST = 10.0
# At most this many inputs are mentioned for each term.
MOST_NAMED = 3
# A rotation is mentioned if some entry of its shear is this large.
LEAST_SHEAR = 0.1
# A cycle counts as keeping its shape if that lasts for this many standard deviations of its input.
STEADY = 5.0


class Findings:
    """Writes sentences for the user about the structure of an exact GP's kernel, such as a cycle.

    x (N, d) holds the GP's standardised training inputs. `transform` made features from the user's `columns`,
    and `scaling` standardised those. The sentences undo both, to speak in the user's names and units.
    """

    def __init__(
        self, kernel: ExactKernel, scaling: Scaling, x: Tensor, transform: InputTransform, columns: Columns
    ) -> None:
        self.kernel = kernel
        self.transform = transform
        self.columns = columns
        self.local = self.kernel.local(x[:MEASURED_POINTS])
        numeric = self.kernel.embedding.numeric
        self.gain = scaling.x_gain[numeric]
        # For each embedded input that is one of the user's numbers as it stands, its column in the table.
        self.plain = {
            i: column
            for i, column in enumerate(numeric)
            if column in transform.monotone and column not in transform.logged and self.gain[i] > 0
        }

    def sentences(self) -> list[str]:
        """Return sentences about each notable part of the kernel, with the largest term first.

        A kernel with only one smooth term along the axes gets no sentence.
        """
        sizes = {term: self._size(i) for i, term in enumerate(self.kernel.terms)}
        visible = sorted(
            (term for term in sizes if sizes[term] >= LEAST_SHARE), key=lambda term: -sizes[term]
        )
        found = []
        for term in visible:
            size = f"Its size is {sizes[term]:.0%} of the target's spread."
            if isinstance(term, PeriodicTerm):
                found += [f"{sentence} {size}" for sentence in self._cycle(term)]
            elif len(visible) > 1 or term.shape.kernel == "matern12":
                found.append(f"{self._variation(term)} {size}")
            if isinstance(term, RotatedTerm):
                found += self._rotation(term)
        if self.kernel.grouped:
            size = f"{float(self.kernel.offset_variance().sqrt()):.0%} of the target's spread"
            found.append(
                f"Each group has an offset of its own, of about {size}. It counts as noise. The scores of "
                "left-out rows do not include it."
            )
        if self.kernel.cosines:
            found.append("The surface changes more quickly, or more strongly, in some places than in others.")
        return list(dict.fromkeys(found))

    def _size(self, index: int) -> float:
        """Return how much the kernel's term number `index` varies over the training points, under the prior.

        That is its standard deviation about its own mean, as a fraction of the target's. The result is at
        most 1.
        """
        z = self.local.scaled[index]
        amplitude = self.local.amplitude[index]
        correlation = self.kernel.terms[index].correlation(squared_distances(z, z))
        variance = amplitude.square().mean() - amplitude @ correlation @ amplitude / len(z) ** 2
        return float(variance.clamp(0, 1).sqrt())

    def _names(self, embedded: list[int]) -> list[str]:
        """Return the quoted names of the user's columns that lie behind some of the kernel's inputs.

        `embedded` has the positions of those inputs, counted after each categorical input has been replaced
        by its coordinates.
        """
        embedding = self.kernel.embedding
        features = list(embedding.numeric)
        for feature, table in zip(embedding.categorical, embedding.tables, strict=True):
            features += [feature] * table.shape[1]
        sources = [*self.transform.sources, *([i] for i in self.transform.flagged)]
        columns = sorted({column for i in embedded for column in sources[features[i]]})
        return [repr(self.columns.inputs[column]) for column in columns]

    def _variation(self, term: Term) -> str:
        """Return a sentence on a non-periodic kernel term: a slow trend, or its roughness and scales."""
        rates = term.rates()
        alone = ""
        if term.shape.inputs and len(self._names(term.shape.inputs)) < len(self.columns.inputs):
            alone = f" with {joined(self._names(term.shape.inputs))} alone"
        if term.shape.kernel != "matern12" and rates.max() < 1:
            return f"There is a slow trend{alone}."
        fastest = sorted((i for i in self.plain if rates[i] > 1 / LONGEST), key=lambda i: -rates[i])
        lengths = [
            length_along(self.columns, self.plain[i], float(1 / (rates[i] * self.gain[i])))
            for i in sorted(fastest[:MOST_NAMED])
        ]
        over = f", over about {joined(lengths)}" if lengths else ""
        kind = "rough" if term.shape.kernel == "matern12" else "smooth"
        return f"There is {kind} variation{alone}{over}."

    def _cycle(self, term: PeriodicTerm) -> list[str]:
        """Return a sentence that gives the period of a periodic kernel term, in a list.

        The list is empty if the term's input is not in the user's units, or if the input transforms already
        encode a cycle with that period.
        """
        if term.column not in self.plain:
            return []
        column = self.plain[term.column]
        period = term.period / float(self.gain[term.column])
        if any(cycle.matches(column, period) for cycle in self.transform.cycles):
            return []
        drift = ""
        if term.lasting_periods * term.period < STEADY:
            drift = f", whose shape changes over about {number(term.lasting_periods)} periods"
        return [f"There is a cycle of {length_along(self.columns, column, period, digits=3)}{drift}."]

    def _rotation(self, term: RotatedTerm) -> list[str]:
        """Return a sentence on the directions of a kernel term whose axes are rotated, in a list.

        It assumes that the rotated inputs all have the same unit. The list is empty if the rotation is
        slight, or if one of those inputs is not in the user's units.
        """
        turned = term.shape.rotated
        if term.shear.abs().max() < LEAST_SHEAR or not set(turned) <= set(self.plain):
            return []
        # Each row is where a step of one of the user's units goes in the term's coordinates.
        steps = torch.eye(len(term.used), dtype=torch.float64)[turned] * self.gain[turned, None]
        directions, rates, _ = torch.linalg.svd(term.coordinates(steps, steps), full_matrices=False)
        names = self._names(turned)
        if len(turned) == 2:
            along_first, along_second = directions[:, 1].tolist()
            degrees = round(math.degrees(math.atan2(along_second, along_first))) % 180
            return [
                f"The surface is {number(float(rates[0] / rates[1]))} times smoother along {degrees}° than "
                f"across it, counting from {names[0]} toward {names[1]}."
            ]
        fastest = directions[:, 0] / directions[directions[:, 0].abs().argmax(), 0]
        vector = ", ".join(number(value) for value in fastest.tolist())
        return [f"The surface's axes are turned. It changes fastest along ({vector}) in {joined(names)}."]
