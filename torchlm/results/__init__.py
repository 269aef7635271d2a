"""What a fit returns: `Fit`, `BatchFit` and `Result`, with their intervals, reports, plots and tables."""
