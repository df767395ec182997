"""A mixed model: its parameters, their units and their coordinates."""
