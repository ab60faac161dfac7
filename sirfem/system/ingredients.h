/* What a run's compiled loops read; ingredients.py fills it. */

typedef struct {
    int64_t size; /* of a row */
    const double *constants;
    const double *const *arrays;
    const double *mass;
    double *measures;
} ingredients;

#define INGREDIENTS const double *numbers, const ingredients *given
#define BLOCK 1024 /* vertices: few enough that a block is measured while it is still in the cache */
