"""The online estimator's parts: the iSAM2 window, start-up, fault handling and refits."""
