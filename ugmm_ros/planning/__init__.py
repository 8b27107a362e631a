"""What error a layout of anchors will give, and where further anchors would help most."""
