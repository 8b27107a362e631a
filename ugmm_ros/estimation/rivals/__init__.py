"""Other explanations of the recent data, fitted and weighed against the estimate."""
