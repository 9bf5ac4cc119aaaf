"""Fail unless every experiment has a claim, and those that depend on neither scale nor timing agree."""

import sys

from astropy.table import Table

claims = Table.read(sys.argv[1])
numbers = [int(claim.split(".")[0]) for claim in claims["claim"]]
assert set(numbers) == set(range(1, 15)), numbers
failed = [
    row for row, number in zip(claims, numbers, strict=True) if number in (3, 4, 5, 11, 13) and row["agrees"] != "yes"
]
assert not failed, failed
print(f"{len(claims)} claims, {sum(claims['agrees'] == 'yes')} agree")
