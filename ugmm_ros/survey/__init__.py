"""The anchors' positions from a walk, on the factors and the noise learning of batch."""
