"""P of d = P m + n: the forms of the sky, and beside them gaps and templates."""
