"""The layout of the arrays in which an `Index` stores the training rows, and the limits of a search.

`tiles.py` writes these arrays, and `index.py` and the compiled search read them. They are packed R-trees
(Leutenegger et al. 1997). The last axis runs over the points of a leaf or the children of a node, so that one
field of all of them can be loaded as one vector.

`leaves` is (number of leaves, columns, LEAF). The columns are the d standardised inputs and then, for each
modelled target, its value, its tag and, if the table has any known noise, that noise's variance. The *tag*
packs the point's weight, and whether it is held out, into one number.

`nodes` is (number of nodes, 2 d + 1, FAN). It holds the lower and the upper corner of each child's bounding
box, and the child's number. That is i for node i, and −1 − i for leaf i.
"""

# The number of points in a leaf.
LEAF = 16
# The number of children of a node.
FAN = 8
# A point's tag packs two numbers into one: it is the total weight of the rows that were merged into the
# point, which is called its count, plus `SPLIT_UNIT` times their `Split`.
SPLIT_UNIT = 2.0**40
# A row's weight is raised to at least this, since a smaller one would be lost to rounding in the tag.
LEAST_COUNT = 2.0**-10
# The tag of padding or of a missing target. A search also takes it as the distance to such a point.
ABSENT = 1e200
# A search visits the leaves in order of distance, and opens at most this many. That is exact unless there
# are many inputs. The search numbers its candidates in the 12 lowest bits of their distances, and
# MAX_LEAVES × LEAF fills those bits.
MAX_LEAVES = 256
# A search opens at most this many nodes. MAX_NODES × FAN fills the same 12 bits.
MAX_NODES = 512
# A search can find at most this many neighbours in one level of the index.
MAX_NEIGHBOURS = 32
# The offset of a neighbour that could not be found.
FAR = 1e7
# The count of such a neighbour. Together with `FAR`, it leaves that neighbour without effect on kriging.
NO_COUNT = 1e-20
