"""Whatever makes regressors from responses. It knows nothing of estimands."""
