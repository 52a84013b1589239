"""The predictions of a model from a checkpoint of format 2 or earlier.

`auto/transforms/table.py` looks up the class that a model predicts with in `PREDICTIVES`.
"""

from prospar_lightning.gp.predictive import Predictive


class PredictiveOfFormat2(Predictive):
    """The predictive distribution of a model from a checkpoint of format 2 or earlier.

    Its intervals follow the distribution of the errors that was measured on held-out rows. Its draws and
    scores take the errors to be normal, as those of format 2 did.
    """

    def for_scores(self) -> Predictive:
        """Return the distribution that draws and scores follow, which is this one with normal errors."""
        return self._replace(curve=None)


# A checkpoint names one of these classes.
PREDICTIVES = {kind.__name__: kind for kind in (Predictive, PredictiveOfFormat2)}
