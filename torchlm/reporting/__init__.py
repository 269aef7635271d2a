"""Logs, progress bars, text and plots. They read records and results, never the solver."""
