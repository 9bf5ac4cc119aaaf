# The same experiments on a small survey.
paper: small
