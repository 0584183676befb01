"""Balance, overlap, plots and printed summaries. They know nothing of estimands."""
