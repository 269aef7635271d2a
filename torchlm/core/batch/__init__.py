"""Levenberg-Marquardt on many independent problems at once. The batch is the last axis of every tensor."""
