"""Rows are linked into the spells of subjects."""

import numpy as np

from qascreen.core import subjects

# Cluster 0 is one subject in three spells. Cluster 1 is two eyes, both cut at time 2. Cluster 2
# starts when others stop, but carries on from none of them.
CLUSTER = np.array([0, 0, 0, 1, 1, 1, 1, 2])
ENTRY = np.array([0.0, 2, 5, 0, 0, 2, 2, 2])
TIME = np.array([2.0, 5, 7, 2, 2, 4, 6, 9])
ROWS = np.arange(8)


def test_spells_are_paired_within_a_cluster_in_the_order_of_the_data():
    earlier = subjects.earlier_spells(CLUSTER, ENTRY, TIME, np.zeros(8, bool), ROWS)
    assert earlier.tolist() == [-1, 0, 1, -1, -1, 3, 4, -1]
    assert subjects.first_spells(earlier).tolist() == [0, 0, 0, 3, 4, 3, 4, 7]


def test_no_spell_carries_on_from_an_event():
    ended = ROWS == 1
    assert subjects.earlier_spells(CLUSTER, ENTRY, TIME, ended, ROWS)[2] == -1


def test_a_row_is_resumed_only_by_its_own_cluster():
    assert np.flatnonzero(subjects.resumed(CLUSTER, ENTRY, TIME)).tolist() == [0, 1, 3, 4]


def test_two_eyes_overlap_and_one_subjects_spells_do_not():
    assert subjects.overlap(CLUSTER, ENTRY, TIME)
    assert not subjects.overlap(CLUSTER[:3], ENTRY[:3], TIME[:3])
