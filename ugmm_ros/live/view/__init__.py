"""The live view: one page, and its state as server-sent events."""
