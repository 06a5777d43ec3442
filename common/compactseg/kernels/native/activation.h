/* What the convolutions share: a norm and an activation on the way in, and the next norm's moments on the way out. */
#include "base.h"

/* A channels-last tensor. With `terms`, it stands for leaky_relu((values - centre) * scale + bias, slope). */
typedef struct {
    const float *values;
    int64_t channels;
    const float *terms; /* (4, channels): centre, scale, bias and slope. The slope is at most 1 */
} Input;

typedef struct {
    Vec centre;
    Vec scale;
    Vec bias;
    Vec slope;
} Activation;

INLINE Activation activation_at(Input input, int64_t k) {
    const float *t = input.terms + k;
    int64_t n = input.channels;
    return (Activation){AT(t), AT(t + n), AT(t + 2 * n), AT(t + 3 * n)};
}

INLINE Vec activated(Vec x, Activation a) {
    Vec y = (x - a.centre) * a.scale + a.bias;
    return larger(y * a.slope, y);
}

/* Copy `count` voxels that follow each other to places `step` apart. With terms, the channels fill whole vectors. */
INLINE void copy_activated(Input input, const float *from, int64_t count, float *to, int64_t step) {
    int64_t n = input.channels;
    int64_t k = 0;
    for (; k + LANES <= n; k += LANES) {
        Activation a = input.terms ? activation_at(input, k) : (Activation){{0}, splat(1), {0}, splat(1)};
        for (int64_t x = 0; x < count; x++) {
            AT(to + x * step + k) = activated(AT(from + x * n + k), a);
        }
    }
    for (; k < n; k++) {
        for (int64_t x = 0; x < count; x++) {
            to[x * step + k] = from[x * n + k];
        }
    }
}

/* Of some values of one vector of channels. They are taken about `centre`, one of them, so that nothing cancels. */
typedef struct {
    Vec centre;
    Vec sum;
    Vec squares;
} Moments;

INLINE void add_value(Moments *moments, Vec value) {
    Vec d = value - moments->centre;
    moments->sum += d;
    moments->squares += d * d;
}

/* Add `count` values' moments to a part's sums of y and y^2, which hold (2, channels) 64-bit numbers. */
INLINE void add_moments(float *sums, int64_t channels, int64_t k, Moments moments, int64_t count) {
    typedef double Wide __attribute__((vector_size(8 * LANES), aligned(8), may_alias));
    Wide centre = __builtin_convertvector(moments.centre, Wide);
    Wide sum = __builtin_convertvector(moments.sum, Wide);
    Wide total = sum + centre * (double)count;
    *(Wide *)(sums + 2 * k) += total;
    *(Wide *)(sums + 2 * (channels + k)) += __builtin_convertvector(moments.squares, Wide) + centre * (sum + total);
}

/* Add a part's sums to the totals of y and of y^2, and clear them. */
INLINE void drain_moments(double *of_values, double *of_squares, float *sums, int64_t channels) {
    for (int64_t i = 0; i < channels; i++) {
        double value;
        memcpy(&value, sums + 2 * i, sizeof value);
        of_values[i] += value;
        memcpy(&value, sums + 2 * (channels + i), sizeof value);
        of_squares[i] += value;
    }
    memset(sums, 0, 2 * channels * sizeof(double));
}
