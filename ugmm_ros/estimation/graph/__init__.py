"""The variables and factors that the online window and the batch solver share."""
