"""What the models with several linear predictors share. It has no estimator of its own."""
