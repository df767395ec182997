"""A nonlinear model, from its text and its dose records to what the kernel runs."""
