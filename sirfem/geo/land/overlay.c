/* Exact overlay of polygons and points on triangles. A tree halves the plane until few triangles meet a
   box; a polygon is cut along the same lines on its way down, so that little of it is left to clip. */

#define FEW_TRIANGLES 24
#define MAX_DEPTH 48

typedef struct { double at[2]; } Point;
typedef struct { double low[2], high[2]; } Box;

typedef struct Node {
    int axis;
    double cut;
    struct Node *side[2]; /* below and above the cut; NULL in a leaf */
    int32_t count, *triangles;
} Node;

typedef struct {
    const Point *points;
    const int64_t *corners; /* three a triangle, anticlockwise */
    Node *root;
} Tree;

/* Entries beyond the capacity are counted but not stored, so that the caller can make room and repeat. */
typedef struct {
    int64_t polygon, count, capacity, *pairs;
    double *integrals;
} Entries;

static Point corner(const Tree *tree, int64_t triangle, int k) {
    return tree->points[tree->corners[3 * triangle + k % 3]];
}

/* Twice the signed area of the triangle a, b, c. */
static double turn(Point a, Point b, Point c) {
    return (b.at[0] - a.at[0]) * (c.at[1] - a.at[1]) - (b.at[1] - a.at[1]) * (c.at[0] - a.at[0]);
}

static Box box_round(const Point *points, int64_t count) {
    Box box = {{INFINITY, INFINITY}, {-INFINITY, -INFINITY}};
    for (int64_t i = 0; i < count; i++)
        for (int axis = 0; axis < 2; axis++) {
            const double x = points[i].at[axis];
            box.low[axis] = x < box.low[axis] ? x : box.low[axis];
            box.high[axis] = x > box.high[axis] ? x : box.high[axis];
        }
    return box;
}

static Box box_of_triangle(const Tree *tree, int64_t triangle) {
    const Point corners[3] = {corner(tree, triangle, 0), corner(tree, triangle, 1), corner(tree, triangle, 2)};
    return box_round(corners, 3);
}

/* Takes over the list of triangles. */
static Node *grow(const Box *boxes, int32_t *triangles, int32_t count, Box box, int depth) {
    Node *node = calloc(1, sizeof(Node));
    const int axis = box.high[1] - box.low[1] > box.high[0] - box.low[0];
    double mean_size = 0;
    for (int32_t i = 0; i < count; i++) {
        const Box *own = &boxes[triangles[i]];
        mean_size += (own->high[0] - own->low[0] + own->high[1] - own->low[1]) / (2 * count);
    }
    /* A box smaller than its triangles cannot part them. */
    if (count <= FEW_TRIANGLES || depth == MAX_DEPTH || box.high[axis] - box.low[axis] < mean_size) {
        node->count = count;
        node->triangles = realloc(triangles, (count + 1) * sizeof(int32_t));
        return node;
    }
    node->axis = axis;
    node->cut = (box.low[axis] + box.high[axis]) / 2;
    for (int side = 0; side < 2; side++) {
        int32_t *kept = malloc(count * sizeof(int32_t)), found = 0;
        for (int32_t i = 0; i < count; i++) {
            const Box *own = &boxes[triangles[i]];
            if (side ? own->high[axis] >= node->cut : own->low[axis] <= node->cut) kept[found++] = triangles[i];
        }
        Box half = box;
        (side ? half.low : half.high)[axis] = node->cut;
        node->side[side] = grow(boxes, kept, found, half, depth + 1);
    }
    free(triangles);
    return node;
}

Tree *plant(const Point *points, int64_t point_count, const int64_t *corners, int64_t count) {
    Tree *tree = malloc(sizeof(Tree));
    *tree = (Tree){points, corners, NULL};
    Box *boxes = malloc((count + 1) * sizeof(Box));
    int32_t *all = malloc((count + 1) * sizeof(int32_t));
    for (int32_t i = 0; i < count; i++) {
        all[i] = i;
        boxes[i] = box_of_triangle(tree, i);
    }
    tree->root = grow(boxes, all, count, box_round(points, point_count), 0);
    free(boxes);
    return tree;
}

static void free_node(Node *node) {
    if (!node) return;
    free_node(node->side[0]);
    free_node(node->side[1]);
    free(node->triangles);
    free(node);
}

void fell(Tree *tree) {
    free_node(tree->root);
    free(tree);
}

static void barycentric(const Tree *tree, int64_t triangle, Point point, double *weights) {
    const double whole = turn(corner(tree, triangle, 0), corner(tree, triangle, 1), corner(tree, triangle, 2));
    for (int k = 0; k < 3; k++)
        weights[k] = turn(corner(tree, triangle, k + 1), corner(tree, triangle, k + 2), point) / whole;
}

/* The triangle that holds each point, or -1, and the point's barycentric coordinates there. */
void locate(const Tree *tree, const Point *points, int64_t count, int64_t *found, double *weights) {
    for (int64_t i = 0; i < count; i++) {
        const Node *node = tree->root;
        while (node->side[0]) node = node->side[points[i].at[node->axis] > node->cut];
        double *w = weights + 3 * i;
        found[i] = -1;
        for (int32_t j = 0; j < node->count && found[i] < 0; j++) {
            barycentric(tree, node->triangles[j], points[i], w);
            if (w[0] >= -1e-10 && w[1] >= -1e-10 && w[2] >= -1e-10) found[i] = node->triangles[j];
        }
    }
}

/* Sutherland-Hodgman: the part of a ring to the left of the line from a to b, in at most 2·count points.
   A ring that is not convex may come out with edges that double back, which enclose nothing. */
static int64_t clip(const Point *ring, int64_t count, Point a, Point b, Point *out) {
    if (count < 3) return 0;
    int64_t kept = 0;
    Point p = ring[count - 1];
    double height_p = turn(a, b, p);
    for (int64_t i = 0; i < count; i++) {
        const Point q = ring[i];
        const double height_q = turn(a, b, q);
        if ((height_p > 0) != (height_q > 0)) {
            const double t = height_p / (height_p - height_q);
            out[kept++] = (Point){{p.at[0] + t * (q.at[0] - p.at[0]), p.at[1] + t * (q.at[1] - p.at[1])}};
        }
        if (height_q > 0) out[kept++] = q;
        p = q;
        height_p = height_q;
    }
    return kept;
}

/* The integrals of a triangle's three hat functions over the ring. `work` has room for 12·count points. */
static void integrate(const Tree *tree, int32_t triangle, const Point *ring, int64_t count, Point *work,
                      Entries *entries) {
    const Point a = corner(tree, triangle, 0), b = corner(tree, triangle, 1), c = corner(tree, triangle, 2);
    Point *part = work, *between = work + 8 * count;
    count = clip(ring, count, a, b, part);
    count = clip(part, count, b, c, between);
    count = clip(between, count, c, a, part);
    double area = 0, moment[2] = {0, 0};
    for (int64_t i = 2; i < count; i++) {
        const double fan = turn(part[0], part[i - 1], part[i]) / 2;
        area += fan;
        for (int axis = 0; axis < 2; axis++)
            moment[axis] += fan * (part[i - 1].at[axis] + part[i].at[axis] - 2 * part[0].at[axis]) / 3;
    }
    if (area <= 1e-12 * turn(a, b, c)) return; /* the rounding of edges that double back */
    const int64_t at = entries->count++;
    if (at >= entries->capacity) return;
    entries->pairs[2 * at] = entries->polygon;
    entries->pairs[2 * at + 1] = triangle;
    const Point centroid = {{part[0].at[0] + moment[0] / area, part[0].at[1] + moment[1] / area}};
    double *integrals = entries->integrals + 3 * at;
    barycentric(tree, triangle, centroid, integrals);
    for (int k = 0; k < 3; k++) integrals[k] *= area;
}

static void descend(const Tree *tree, const Node *node, const Point *ring, int64_t count, Entries *entries) {
    if (count < 3) return;
    const Box box = box_round(ring, count);
    while (node->side[0] && (box.high[node->axis] <= node->cut || box.low[node->axis] >= node->cut))
        node = node->side[box.high[node->axis] > node->cut];
    Point *work = malloc((node->side[0] ? 2 : 12) * count * sizeof(Point));
    if (node->side[0]) {
        Point ends[2] = {{{node->cut, 0}}, {{node->cut, 1}}};
        if (node->axis) ends[0] = (Point){{1, node->cut}}, ends[1] = (Point){{0, node->cut}};
        for (int side = 0; side < 2; side++)
            descend(tree, node->side[side], work, clip(ring, count, ends[side], ends[!side], work), entries);
    }
    for (int32_t j = 0; j < node->count; j++) {
        const Box own = box_of_triangle(tree, node->triangles[j]);
        if (own.low[0] < box.high[0] && own.high[0] > box.low[0] && own.low[1] < box.high[1] &&
            own.high[1] > box.low[1])
            integrate(tree, node->triangles[j], ring, count, work, entries);
    }
    free(work);
}

/* Each polygon is one anticlockwise ring, from starts[i] to starts[i + 1]. Returns the number of entries. */
int64_t overlap(const Tree *tree, const Point *points, const int64_t *starts, int64_t count, int64_t capacity,
                int64_t *pairs, double *integrals) {
    Entries entries = {0, 0, capacity, pairs, integrals};
    for (int64_t i = 0; i < count; i++) {
        entries.polygon = i;
        descend(tree, tree->root, points + starts[i], starts[i + 1] - starts[i], &entries);
    }
    return entries.count;
}
