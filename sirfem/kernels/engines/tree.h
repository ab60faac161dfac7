/* Search among cells. They lie in the order of a space-filling curve, each in a circle; every FAN circles
   in a row lie in one circle of the next level, and so on up to a single one. */

enum { FAN = 4, MOST_LEVELS = 32 };

typedef struct {
  double x, y, radius;
} Circle;

typedef struct {
  int levels;
  int64_t start[MOST_LEVELS + 1]; /* where each level begins among the circles; the cells' own come first */
  const Circle *circles;
  int32_t *found, *spare;
} Tree;

/* `scratch` has room for 2·(cells + FAN) numbers. */
static Tree tree_of(int64_t cells, const Circle *circles, int32_t *scratch) {
  Tree tree = {.circles = circles, .found = scratch, .spare = scratch + cells + FAN};
  for (int64_t count = cells; count > 0; count = count > 1 ? (count + FAN - 1) / FAN : 0) {
    tree.start[tree.levels + 1] = tree.start[tree.levels] + count;
    tree.levels++;
  }
  return tree;
}

INLINE mask within(Circle circle, lanes x, lanes y, lanes reach) {
  return squared_distance(x, y, circle.x, circle.y) <= (reach + circle.radius) * (reach + circle.radius);
}

/* Put in tree->found, in their order, the cells whose circles are within reach of any of the points. */
static int64_t find_cells(Tree *tree, lanes x, lanes y, lanes reach) {
  int64_t count = 1;
  tree->found[0] = 0;
  for (int level = tree->levels - 1; level >= 0; level--) {
    const Circle *circles = tree->circles + tree->start[level];
    const int64_t size = tree->start[level + 1] - tree->start[level];
    int32_t *parents = tree->found, *children = tree->spare;
    int64_t kept = 0;
    for (int64_t k = 0; k < count; k++) {
      const int64_t first = (int64_t)FAN * parents[k], last = first + FAN < size ? first + FAN : size;
      for (int64_t child = first; child < last; child++) {
        children[kept] = child;
        kept += any(within(circles[child], x, y, reach));
      }
    }
    tree->found = children, tree->spare = parents, count = kept;
  }
  return tree->levels ? count : 0;
}
