/* Vectors of a kernel's values. In double precision one holds a point for each of LANES rows. In SINGLE
   precision it holds two points for each, which halves the work. */

#if SINGLE
typedef float real;
typedef int32_t sample_mask __attribute__((vector_size(sizeof(lanes))));
#else
typedef double real;
typedef mask sample_mask;
#endif

typedef real samples __attribute__((vector_size(sizeof(lanes)), aligned(8)));
enum { SAMPLES = sizeof(samples) / sizeof(real) };

#if SINGLE
typedef float half __attribute__((vector_size(sizeof(lanes) / 2)));

/* Each row's value, for all its points. */
INLINE samples repeated(lanes value) {
  const half v = __builtin_convertvector(value, half);
  return (samples){LISTED(OF_V), LISTED(OF_V)};
}

/* Each row's sum over its points. */
INLINE lanes summed(samples s) {
  const union {
    samples whole;
    half halves[2];
  } parts = {s};
  const half v = parts.halves[0] + parts.halves[1];
  return (lanes){LISTED(OF_V)};
}
#else
INLINE samples repeated(lanes value) { return value; }
INLINE lanes summed(samples value) { return value; }
#endif
