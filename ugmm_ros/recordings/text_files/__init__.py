"""Files that people type or export: anchors, poses and parameters."""
