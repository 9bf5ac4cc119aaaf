"""How samples and unknowns are shared among ranks and threads."""
