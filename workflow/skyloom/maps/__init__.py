"""HEALPix maps: pixels, values and FITS files."""
