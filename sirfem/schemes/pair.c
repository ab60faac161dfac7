/* The stages of an explicit pair whose last slope is that of its result, round a model's compiled sweeps. */

#define MOST_STAGES 16

typedef struct {
    void (*stage)(INGREDIENTS, double t, double dt, double keep, double weight, double other_weight, const double *u,
                  const double *other, double *out, const double *before, const void *stencils);
    void (*measure)(INGREDIENTS, const double *before, const double *after);
    void (*fastest_exit)(INGREDIENTS, double t, const double *u);
    const double *numbers;
    const ingredients *given;
    int64_t size, count;
    const double *table; /* for each stage its time, and the slopes' weights in the next stage or at last the error */
    double *const *slopes;
    double *work;
} pair;

/* Stages first to last. The slope of stage 0 is taken as it stands if `known`. */
void stages(const pair *p, int64_t first, int64_t last, int64_t known, double t, double dt, double earliest,
            double latest, const double *u, double *out, double *error, const void *stencils)
{
    FLUSH_SUBNORMALS;
    for (int64_t j = first; j < last; j++) {
        const double *row = p->table + j * (p->count + 1), now = MIN(MAX(t + row[0] * dt, earliest), latest);
        const int final = j == p->count - 1;
        const double *state = j == 0 ? u : final ? out : p->work, *states[MOST_STAGES + 1];
        double weights[MOST_STAGES + 1];
        if (j || !known) p->stage(p->numbers, p->given, now, 1, 0, 1, 0, state, state, p->slopes[j], NULL, stencils);
        for (int64_t k = 0; k <= j; k++) weights[k] = dt * row[k + 1], states[k] = p->slopes[k];
        weights[j + 1] = !final, states[j + 1] = u;
        combine_states(p->size, j + 2, weights, states, final ? error : j == p->count - 2 ? out : p->work);
        if (final) {
            p->measure(p->numbers, p->given, u, out);
            p->fastest_exit(p->numbers, p->given, now, out);
        }
    }
    RESTORE_SUBNORMALS;
}
