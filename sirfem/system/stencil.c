/* The product of a matrix with short rows and several vectors, in one sweep.
   Rows come in slices of LANES, padded to one length and stored by column, so the inner loops are
   vector operations. */

#define LANES 8

static inline __attribute__((always_inline)) void sweep(
    const int vectors, int64_t size, const int64_t *starts, const int32_t *columns, const double *weights,
    const double *const *sources, double *const *targets)
{
    for (int64_t slice = 0; slice * LANES < size; slice++) {
        double sums[4][LANES] = {{0}};
        for (int64_t entry = starts[slice]; entry < starts[slice + 1]; entry += LANES)
            for (int vector = 0; vector < vectors; vector++) {
                const double *source = sources[vector];
                #pragma omp simd
                for (int lane = 0; lane < LANES; lane++)
                    sums[vector][lane] += weights[entry + lane] * source[columns[entry + lane]];
            }
        const int64_t first = slice * LANES;
        for (int vector = 0; vector < vectors; vector++)
            if (first + LANES <= size)
                memcpy(targets[vector] + first, sums[vector], sizeof sums[0]);
            else
                memcpy(targets[vector] + first, sums[vector], (size - first) * sizeof(double));
    }
}

void multiply(int64_t vectors, int64_t size, const int64_t *starts, const int32_t *columns,
              const double *weights, const double *const *sources, double *const *targets)
{
    FLUSH_SUBNORMALS;
    for (int64_t done = 0; done < vectors; done += 4)
        switch (vectors - done) { /* a constant count keeps the sums in registers */
        case 1: sweep(1, size, starts, columns, weights, sources + done, targets + done); break;
        case 2: sweep(2, size, starts, columns, weights, sources + done, targets + done); break;
        case 3: sweep(3, size, starts, columns, weights, sources + done, targets + done); break;
        default: sweep(4, size, starts, columns, weights, sources + done, targets + done);
        }
    RESTORE_SUBNORMALS;
}
