"""The fitting functions. Each reads its arguments, and hands the problem down."""
