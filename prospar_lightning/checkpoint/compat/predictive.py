"""The predictions of a model from a checkpoint of format 2 or earlier."""

from prospar_lightning.gp.predictive import Predictive


class PredictiveOfFormat2(Predictive):
    """Only its intervals follow the measured shape of the errors. Its draws and scores are normal."""

    def for_scores(self) -> Predictive:
        return self._replace(curve=None)


# A checkpoint names one of these classes.
PREDICTIVES = {kind.__name__: kind for kind in (Predictive, PredictiveOfFormat2)}
