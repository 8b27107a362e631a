"""The batch solver's parts."""
