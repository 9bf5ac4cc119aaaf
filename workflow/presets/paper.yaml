# Every experiment of Natoli et al. (2001), at its own scale.
paper: full
