"""Find and remove what is neither sky nor stationary noise."""
