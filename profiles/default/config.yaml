# One machine. Snakemake picks this profile up by itself.
cores: all
rerun-incomplete: true
