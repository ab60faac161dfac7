/* Peaks and arrivals at each vertex. They are rare, so a vector loop asks whether a block has any. */

#define BLOCK 256
#define LEVELS 4
#define FEW 1e-3 /* of the people */
enum { PEAK, PEAK_TIME, SHARE, SHARE_TIME, ARRIVAL, DENSITIES = ARRIVAL + LEVELS, SHARES = DENSITIES + 2,
       CASES = SHARES + 2, NEXT, FIRST_PEOPLE };

typedef struct {
    double *work;
    const double *levels;
    int64_t size, ill, people, cases; /* how many lines of the state add up to each */
    int64_t lines[];
} tracker;

static inline const double *sum_of(const double *state, int64_t size, const int64_t *lines, int64_t count,
                                   int64_t length, double *restrict sum)
{
    if (count == 1) return state + lines[0] * size;
    for (int64_t i = 0; i < length; i++) sum[i] = state[lines[0] * size + i];
    for (int64_t k = 1; k < count; k++)
        for (int64_t i = 0; i < length; i++) sum[i] += state[lines[k] * size + i];
    return sum;
}

/* a, b and c are the values at three times, and c takes the place of a. Where b is highest, the peak is that of
   the parabola through their logarithms, if the three are on one smooth stretch. */
static inline void peaks(int64_t length, double *restrict a, const double *b, const double *c, const double *t,
                         int smooth, double *peak, double *time)
{
    int64_t any = 0;
    for (int64_t i = 0; i < length; i++) any |= (b[i] > a[i]) & (b[i] >= c[i]);
    for (int64_t i = 0; any && i < length; i++) {
        if (!(b[i] > a[i] && b[i] >= c[i] && 2 * b[i] > peak[i])) continue;
        double top = b[i], when = t[1];
        if (smooth && 3 * a[i] > b[i] && 3 * c[i] > b[i]) {
            const double rise = log(b[i] / a[i]) / (t[1] - t[0]), fall = log(c[i] / b[i]) / (t[2] - t[1]);
            const double bend = (rise - fall) / (t[2] - t[0]), slope = rise - bend * (t[1] - t[0]);
            if (bend > 0) top *= exp(slope * slope / (4 * bend)), when += slope / (2 * bend);
        }
        if (top > peak[i]) peak[i] = top, time[i] = when;
    }
    for (int64_t i = 0; i < length; i++) a[i] = c[i];
}

/* Growth between two times is taken as exponential. */
static inline void arrivals(const tracker *k, int64_t length, double *work, const double *now, const double *t)
{
    double *restrict before = work + CASES * k->size, *restrict next = work + NEXT * k->size;
    int64_t any = 0;
    for (int64_t i = 0; i < length; i++) any |= now[i] >= next[i];
    for (int64_t i = 0; any && i < length; i++) {
        if (!(now[i] >= next[i])) continue;
        next[i] = INFINITY;
        for (int level = LEVELS - 1; level >= 0; level--) {
            const double enough = k->levels[level] * work[FIRST_PEOPLE * k->size + i], low = before[i];
            double *arrival = work + (ARRIVAL + level) * k->size + i;
            if (!isnan(*arrival)) break;
            if (now[i] < enough) next[i] = enough;
            else *arrival = t[1] + (t[2] - t[1]) * (low > 0 ? log(enough / low) / log(now[i] / low) : enough / now[i]);
        }
    }
    for (int64_t i = 0; i < length; i++) before[i] = now[i];
}

/* The clock holds the last two times, how many looks there were in all, and how many since the last jump.
   Returns the least ratio, small over large, of the last two values where the ill are not very few. */
double look(const tracker *k, double *clock, const double *state, double now)
{
    FLUSH_SUBNORMALS;
    const int64_t size = k->size, older = (int64_t)clock[2] % 2, newer = 1 - older;
    const double t[3] = {clock[0], clock[1], now};
    double ratio = 1, least[BLOCK];
    for (int i = 0; i < BLOCK; i++) least[i] = 1;
    for (int64_t first = 0; first < size; first += BLOCK) {
        const int64_t length = size - first < BLOCK ? size - first : BLOCK;
        double *work = k->work + first, one[BLOCK], other[BLOCK], share[BLOCK];
        const double *ill = sum_of(state + first, size, k->lines, k->ill, length, one);
        const double *last = work + (DENSITIES + newer) * size, *residents = work + FIRST_PEOPLE * size;
        for (int64_t i = 0; i < length; i++) {
            const double low = ill[i] < last[i] ? ill[i] : last[i], high = ill[i] < last[i] ? last[i] : ill[i];
            const double own = low / high;
            least[i] = (high > FEW * residents[i]) & (own < least[i]) ? own : least[i];
        }
        peaks(length, work + (DENSITIES + older) * size, last, ill, t, clock[3] >= 2,
              work + PEAK * size, work + PEAK_TIME * size);
        if (k->people) {
            const double *people = sum_of(state + first, size, k->lines + k->ill, k->people, length, other);
            for (int64_t i = 0; i < length; i++) share[i] = people[i] > 0 ? ill[i] / people[i] : 0;
            peaks(length, work + (SHARES + older) * size, work + (SHARES + newer) * size, share, t, clock[3] >= 2,
                  work + SHARE * size, work + SHARE_TIME * size);
        }
        if (k->cases)
            arrivals(k, length, work, sum_of(state + first, size, k->lines + k->ill + k->people, k->cases, length, one), t);
    }
    for (int i = 0; i < BLOCK; i++) ratio = least[i] < ratio ? least[i] : ratio;
    clock[0] = clock[1], clock[1] = now, clock[2]++, clock[3]++;
    RESTORE_SUBNORMALS;
    return ratio;
}
