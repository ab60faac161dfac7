/* out = Σ weights[k]·states[k], which may be one of the states. */
static inline void combine_states(int64_t size, int64_t count, const double *weights, const double *const *states,
                                  double *out)
{
    double sum[256];
    for (int64_t first = 0; first < size; first += 256) {
        const int64_t length = size - first < 256 ? size - first : 256;
        for (int64_t i = 0; i < length; i++) sum[i] = weights[0] * states[0][first + i];
        for (int64_t k = 1; k < count; k++)
            if (weights[k])
                for (int64_t i = 0; i < length; i++) sum[i] += weights[k] * states[k][first + i];
        for (int64_t i = 0; i < length; i++) out[first + i] = sum[i];
    }
}

void combine(int64_t size, int64_t count, const double *weights, const double *const *states, double *out)
{
    FLUSH_SUBNORMALS;
    combine_states(size, count, weights, states, out);
    RESTORE_SUBNORMALS;
}
