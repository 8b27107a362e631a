"""Files: bags, logs, anchors, parameters and results."""
