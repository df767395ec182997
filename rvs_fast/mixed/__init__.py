"""The mixed models' insides, from their parameters to their analyses."""
