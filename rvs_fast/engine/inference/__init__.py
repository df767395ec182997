"""Results, and the inference drawn from them."""
