"""The filter that tracks and scores every hypothesis, the iSAM2 window, and the timed refit."""
