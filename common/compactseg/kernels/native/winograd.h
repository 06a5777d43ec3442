/* Winograd's F(4, 3) along one axis (Lavin and Gray, 2016): 4 outputs from 6 inputs and 3 weights, by 6 products.
 *
 * Each map is linear, reads the first of its vectors, and leaves its result in their place.
 */
#include "activation.h"

/* The polynomials are evaluated at 0, +-A, +-B and infinity. These round far less than the usual 1 and 2. */
#define A 0.625f
#define B 1.5f

typedef struct {
    Vec at[6];
} Six;

typedef Six (*Map)(Six);

INLINE Six load_some(const float *from, int64_t step, const int count) {
    Six values = {0};
    UNROLL
    for (int64_t i = 0; i < count; i++) {
        values.at[i] = AT(from + i * step);
    }
    return values;
}

INLINE void store_some(Six values, float *to, int64_t step, const int count) {
    UNROLL
    for (int64_t i = 0; i < count; i++) {
        AT(to + i * step) = values.at[i];
    }
}

/* From 6 inputs to the 6 points. */
INLINE Six spread_input(Six inputs) {
    const Vec *d = inputs.at;
    Vec even_a = d[4] - B * B * d[2];
    Vec odd_a = d[3] - B * B * d[1];
    Vec even_b = d[4] - A * A * d[2];
    Vec odd_b = d[3] - A * A * d[1];
    return (Six){{A * A * B * B * d[0] + (even_a - A * A * d[2]), even_a + A * odd_a, even_a - A * odd_a,
                  even_b + B * odd_b, even_b - B * odd_b, d[5] - B * B * d[3] - A * A * odd_a}};
}

/* From the 6 points to 4 outputs. */
INLINE Six collect_output(Six points) {
    const Vec *m = points.at;
    Vec even_a = m[1] + m[2];
    Vec odd_a = m[1] - m[2];
    Vec even_b = m[3] + m[4];
    Vec odd_b = m[3] - m[4];
    return (Six){{m[0] + even_a + even_b, A * odd_a + B * odd_b, A * A * even_a + B * B * even_b,
                  m[5] + A * A * A * odd_a + B * B * B * odd_b}};
}

/* The transpose of `collect_output`. */
INLINE Six spread_output(Six outputs) {
    const Vec *y = outputs.at;
    Vec even_a = y[0] + A * A * y[2];
    Vec odd_a = y[1] + A * A * y[3];
    Vec even_b = y[0] + B * B * y[2];
    Vec odd_b = y[1] + B * B * y[3];
    return (Six){{y[0], even_a + A * odd_a, even_a - A * odd_a, even_b + B * odd_b, even_b - B * odd_b, y[3]}};
}

/* A point's weight is 1 over the product of its distances to the other finite points. */
#define AT_0 (1 / (A * A * B * B))
#define AT_A (1 / (2 * A * A * (A * A - B * B)))
#define AT_B (1 / (2 * B * B * (B * B - A * A)))

/* From a kernel's 3 values to the 6 points. */
INLINE Six spread_kernel(Six kernel) {
    const Vec *g = kernel.at;
    Vec even_a = AT_A * (g[0] + A * A * g[2]);
    Vec odd_a = AT_A * A * g[1];
    Vec even_b = AT_B * (g[0] + B * B * g[2]);
    Vec odd_b = AT_B * B * g[1];
    return (Six){{AT_0 * g[0], even_a + odd_a, even_a - odd_a, even_b + odd_b, even_b - odd_b, g[2]}};
}

/* The transpose of `spread_kernel`. */
INLINE Six collect_kernel(Six points) {
    const Vec *m = points.at;
    Vec even_a = AT_A * (m[1] + m[2]);
    Vec even_b = AT_B * (m[3] + m[4]);
    return (Six){{AT_0 * m[0] + even_a + even_b, AT_A * A * (m[1] - m[2]) + AT_B * B * (m[3] - m[4]),
                  m[5] + A * A * even_a + B * B * even_b}};
}

/* Apply a map from `n` to `m` values along all three axes of a cube, whose cells lie a step apart in their order. */
INLINE void map_cube(Map map, const int n, const int m, const float *from, int64_t step, float *to, int64_t to_step) {
    float held[6][6][6][LANES] __attribute__((aligned(64)));
    for (int64_t z = 0; z < n; z++) {
        for (int64_t y = 0; y < n; y++) {
            store_some(map(load_some(from + (z * n + y) * n * step, step, n)), held[z][y][0], LANES, m);
        }
    }
    for (int64_t y = 0; y < n; y++) {
        for (int64_t x = 0; x < m; x++) {
            store_some(map(load_some(held[0][y][x], 36 * LANES, n)), held[0][y][x], 36 * LANES, m);
        }
    }
    for (int64_t z = 0; z < m; z++) {
        for (int64_t x = 0; x < m; x++) {
            store_some(map(load_some(held[z][0][x], 6 * LANES, n)), to + (z * m * m + x) * to_step, m * to_step, m);
        }
    }
}
