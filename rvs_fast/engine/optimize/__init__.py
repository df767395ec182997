"""The driver and its step rules. Nothing here knows a model."""
