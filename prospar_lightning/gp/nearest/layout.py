"""How rows are stored for searching: packed R-trees (Leutenegger et al. 1997), with one field to a vector.

`leaves` is (n, columns, LEAF): the standardised inputs, then for each component its target, its tag and, if
the table has any, its known noise variance. `nodes` is (m, 2 d + 1, FAN): each child's lower and upper
corner, and its number, which is −1 − i for leaf i.
"""

LEAF, FAN = 16, 8
# A tag is the total weight of the rows that were merged into a point, plus this times their `Split`. A
# smaller weight than the least would be lost in that sum.
SPLIT_UNIT, LEAST_COUNT = 2.0**40, 2.0**-10
# The tag of padding or of a gap, and the distance to it.
ABSENT = 1e200
# A search takes the leaves in order of distance, and at most this many. It is then exact unless there are
# many inputs. Both limits fill the 12 lowest bits of a distance, which number the candidates.
MAX_LEAVES, MAX_NODES = 256, 512
MAX_NEIGHBOURS = 32
# The offset and the count of a neighbour that could not be found, which leave it without effect.
FAR, NO_COUNT = 1e7, 1e-20
