"""The four papers' experiments, with the values that they are checked against."""
