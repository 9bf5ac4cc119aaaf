"""Sum the entries that several ranks hold, sending no others."""

import numpy as np

from skyloom.core.arrays import Array
from skyloom.core.parallel import Team


class Exchange:
    """Entries are named by distinct integer ``keys``. Rank ``key % size`` adds up each shared one.

    ``owned`` marks the entries that this rank counts in a global sum: each on exactly one rank.
    """

    def __init__(self, team: Team, keys: Array) -> None:
        self._comm = team.comm
        self.owned = np.ones(len(keys), bool)
        self.shared = np.zeros(0, int)
        self._needed = False
        if team.size == 1:
            return
        places = [np.flatnonzero(keys % team.size == home) for home in range(team.size)]
        asked = team.comm.alltoall([keys[place] for place in places])
        _, first, slots, holders = np.unique(
            np.concatenate(asked), return_index=True, return_inverse=True, return_counts=True
        )
        cuts = np.cumsum([len(part) for part in asked])[:-1]
        is_shared = np.split(holders[slots] > 1, cuts)
        is_first = np.split(first[slots] == np.arange(len(slots)), cuts)
        shared = []
        answers = team.comm.alltoall(list(zip(is_shared, is_first, strict=True)))
        for place, (many, mine) in zip(places, answers, strict=True):
            self.owned[place] = mine
            shared.append(place[many])
        self.shared = np.concatenate(shared)
        self._sent = np.array([len(part) for part in shared])
        self._received = np.array([part.sum() for part in is_shared])
        self._slots = np.unique(slots[holders[slots] > 1], return_inverse=True)[1]
        self._needed = bool(team.sum(len(self.shared)))

    def sum(self, values: Array) -> None:
        """Replace each shared row of ``values`` by its sum over the ranks, identically on all."""
        if not self._needed:
            return
        width = values.shape[1]
        outgoing = values[self.shared]
        incoming = np.empty((len(self._slots), width))
        self._comm.Alltoallv([outgoing, self._sent * width], [incoming, self._received * width])
        totals = np.zeros((self._slots.max(initial=-1) + 1, width))
        for stop, count in zip(np.cumsum(self._received), self._received, strict=True):
            totals[self._slots[stop - count : stop]] += incoming[stop - count : stop]
        self._comm.Alltoallv([totals[self._slots], self._received * width], [outgoing, self._sent * width])
        values[self.shared] = outgoing
