"""Using a trained model: prediction, the estimator, reports and export."""
