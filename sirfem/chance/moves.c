/* People pass between compartments and between sites, in a batch of runs. Arrays run over runs × sites. */

typedef struct {
  int64_t runs, sites;
  const uint32_t *numbers; /* of the runs */
  const uint32_t *places;  /* of the sites, in an order that no partition affects */
  const double *mass;
} batch;

enum { WHOLE, MEAN, WHOLE_ON_ARRIVAL }; /* as in plan.py */
enum { CHUNK = 256 };

static inline int is_rate(double rate) { return rate >= 0 && rate < INFINITY; }

/* One flow for a time h, at `rates`; or, given `earlier`, at what makes up for having used those for as long.
   Any of source, target and tally may be NULL. Returns 1 + where a rate that matters is no rate, or 0. */
int64_t flow(const batch *b, uint64_t use, double t, double h, int64_t kind, const double *rates,
             const double *earlier, double *source, double *source_density, double *target,
             double *target_density, double *tally) {
  const key k = key_of(use, t);
  const int64_t size = b->runs * b->sites;
  int64_t fault = 0, site = 0, run = 0, first = 0;
  for (int64_t start = 0; start < size; start += CHUNK) {
    const int64_t length = size - start < CHUNK ? size - start : CHUNK;
    int64_t where[CHUNK], count = 0, busy = 0;
    uint32_t places[CHUNK], numbers[CHUNK];
    double hazards[CHUNK], masses[CHUNK], us[CHUNK], vs[CHUNK], people[CHUNK], found[CHUNK];
    const double *there = source ? source : rates;
#pragma omp simd reduction(| : busy)
    for (int64_t i = start; i < start + length; i++) busy |= (rates[i] != 0) & (there[i] != 0);
    if (!busy) continue;
    for (int64_t i = start; i < start + length; i++)
      where[count] = i, count += (rates[i] != 0) & (there[i] != 0);
    for (int64_t j = 0; j < count; j++) {
      const int64_t i = where[j];
      while (i >= first + b->sites) run++, first += b->sites;
      site = i - first, places[j] = b->places[site], numbers[j] = b->numbers[run], masses[j] = b->mass[site];
      people[j] = there[i];
      const double rate = earlier && is_rate(earlier[i]) ? 2 * rates[i] - earlier[i] : rates[i];
      hazards[j] = rate > 0 ? h * rate : 0;
      if (!is_rate(rates[i])) fault = fault ? fault : i + 1, hazards[j] = 0;
    }
    if (kind != MEAN) {
#pragma omp simd
      for (int64_t j = 0; j < count; j++) {
        const bits drawn = philox(k, places[j], numbers[j], 0, 0);
        us[j] = uniform(drawn.low), vs[j] = uniform(drawn.high);
      }
    }
    if (kind == WHOLE && source) few_of_many(count, people, hazards, us, found);
    for (int64_t j = 0; j < count; j++) {
      const int64_t i = where[j];
      stream s = {k, places[j], numbers[j], 0, 1};
      double left, arrived;
      if (kind == WHOLE && source) {
        left = arrived = found[j] >= 0 ? found[j] : by_hazard(source[i], hazards[j], (pair){us[j], vs[j]}, &s);
      } else {
        left = source ? -expm1(-hazards[j]) * source[i] : hazards[j] * masses[j];
        if (!(left < (kind == MEAN ? INFINITY : 0x1p53))) {
          fault = fault ? fault : i + 1;
          continue;
        }
        arrived = kind == MEAN ? left : poisson(left, (pair){us[j], vs[j]}, &s);
      }
      if (source) source[i] -= left, source_density[i] = source[i] / masses[j];
      if (target) target[i] += arrived, target_density[i] = target[i] / masses[j];
      if (tally) tally[i] += arrived;
    }
  }
  return fault;
}

/* Share people out among the ways from `low` to before `high`, given the running sums of their weights. */
static void share_out(double people, const double *sums, int64_t low, int64_t high, const int32_t *ends,
                      double *arrivals, stream *s) {
  if (high - low == 1) {
    arrivals[ends[low]] += people;
  } else if (people <= 8) {
    for (; people > 0; people--) {
      const double mark = sums[low] + next(s).u * (sums[high] - sums[low]);
      int64_t from = low, to = high;
      while (to - from > 1) {
        const int64_t middle = (from + to) / 2;
        if (mark >= sums[middle] && sums[middle] < sums[high]) from = middle;
        else to = middle;
      }
      arrivals[ends[from]]++;
    }
  } else {
    const int64_t middle = (low + high) / 2;
    const double lower = by_weights(people, sums[middle] - sums[low], sums[high] - sums[middle], s);
    share_out(lower, sums, low, middle, ends, arrivals, s);
    share_out(people - lower, sums, middle, high, ends, arrivals, s);
  }
}

/* One round of a movement. Of the `restless`, some have another turn, with the odds going : stopping of their
   run, and of those the share `leaving` move. `pull` and `arrivals` have `width` columns, ghosts included. */
void hop(const batch *b, uint64_t use, double t, int64_t round, int64_t kind, const double *going,
         const double *stopping, const double *leaving, const int64_t *starts, const int32_t *ends,
         const double *weights, int64_t width, const double *pull, double *sums, double *counts,
         double *restless, double *arrivals) {
  const key k = key_of(use, t);
  for (int64_t run = 0, i = 0; run < b->runs; run++, pull += width, arrivals += width)
    for (int64_t site = 0; site < b->sites; site++, i++) {
      if (restless[i] == 0) continue;
      stream s = {k, b->places[site], b->numbers[run], round, 0};
      double turns, movers;
      if (kind == MEAN) {
        turns = going[run] > 0 ? restless[i] * (going[run] / (going[run] + stopping[run])) : 0;
        turns = turns < counts[i] ? turns : counts[i]; /* they differ by rounding at most */
        movers = turns * leaving[i];
      } else {
        turns = by_weights(restless[i], going[run], stopping[run], &s);
        movers = turns > 0 ? by_weights(turns, leaving[i], 1 - leaving[i], &s) : 0;
      }
      restless[i] = turns - movers;
      if (movers == 0) continue;
      const int64_t first = starts[site], ways = starts[site + 1] - first;
      sums[0] = 0;
      for (int64_t w = 0; w < ways; w++) sums[w + 1] = sums[w] + weights[first + w] * pull[ends[first + w]];
      counts[i] -= movers;
      if (kind != MEAN)
        share_out(movers, sums, 0, ways, ends + first, arrivals, &s);
      else
        for (int64_t w = first; w < first + ways; w++)
          arrivals[ends[w]] += movers * (weights[w] * pull[ends[w]] / sums[ways]);
    }
}
