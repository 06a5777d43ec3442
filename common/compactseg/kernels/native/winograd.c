/* 3x3x3 convolutions by Winograd's F(4, 3) along each axis (Lavin and Gray, 2016).
 *
 * A tile of 4^3 outputs takes 6^3 products for each pair of channels, where the direct way takes eight times as many.
 * Tensors are fp32 and channels-last, the channels fill whole vectors, the stride is 1 and the padding is 1.
 * The input may also be a slab of one sample that brings the planes around it along.
 */
#include "activation.h"

/* The polynomials are evaluated at 0, +-A, +-B and infinity. These round far less than the usual 1 and 2. */
#define A 0.625f
#define B 1.5f
#define POINTS 216
#define BLOCK 12 /* tiles that share one pass over the kernel */

typedef struct {
    Threads threads;
    int64_t batch;
    int64_t in_depth;
    int64_t front; /* the planes of zeros before the input: 1 or 0 */
    int64_t depth;
    int64_t height;
    int64_t width;
    int64_t in;
    int64_t out;
    Input inputs[2]; /* whose channels follow each other. The second may have none */
    float *kernel;   /* (3, 3, 3, in, out); `kernel_gradient` adds the gradient to it */
    float *output;   /* for `kernel_gradient`, the output's gradient */
    float *points;   /* for `convolution`, room for POINTS x (in x out + 32) numbers */
    double *moments; /* (2, out): if given, the sums of the output and of its square are added to it */
} Convolution;

/* From 6 inputs to the 6 points. */
INLINE void spread_input(const float *from, int64_t step, float *to, int64_t to_step) {
    Vec d[6];
    UNROLL
    for (int64_t i = 0; i < 6; i++) {
        d[i] = AT(from + i * step);
    }
    Vec even_a = d[4] - B * B * d[2];
    Vec odd_a = d[3] - B * B * d[1];
    Vec even_b = d[4] - A * A * d[2];
    Vec odd_b = d[3] - A * A * d[1];
    Vec points[6] = {A * A * B * B * d[0] + (even_a - A * A * d[2]),
                     even_a + A * odd_a,
                     even_a - A * odd_a,
                     even_b + B * odd_b,
                     even_b - B * odd_b,
                     d[5] - B * B * d[3] - A * A * odd_a};
    UNROLL
    for (int64_t i = 0; i < 6; i++) {
        AT(to + i * to_step) = points[i];
    }
}

/* From the 6 points to 4 outputs. */
INLINE void collect_output(const float *from, int64_t step, float *to, int64_t to_step) {
    Vec m[6];
    UNROLL
    for (int64_t i = 0; i < 6; i++) {
        m[i] = AT(from + i * step);
    }
    Vec even_a = m[1] + m[2];
    Vec odd_a = m[1] - m[2];
    Vec even_b = m[3] + m[4];
    Vec odd_b = m[3] - m[4];
    Vec outputs[4] = {m[0] + even_a + even_b, A * odd_a + B * odd_b, A * A * even_a + B * B * even_b,
                      m[5] + A * A * A * odd_a + B * B * B * odd_b};
    UNROLL
    for (int64_t i = 0; i < 4; i++) {
        AT(to + i * to_step) = outputs[i];
    }
}

/* The transpose of `collect_output`. */
INLINE void spread_output(const float *from, int64_t step, float *to, int64_t to_step) {
    Vec y[4];
    UNROLL
    for (int64_t i = 0; i < 4; i++) {
        y[i] = AT(from + i * step);
    }
    Vec even_a = y[0] + A * A * y[2];
    Vec odd_a = y[1] + A * A * y[3];
    Vec even_b = y[0] + B * B * y[2];
    Vec odd_b = y[1] + B * B * y[3];
    Vec points[6] = {y[0], even_a + A * odd_a, even_a - A * odd_a, even_b + B * odd_b, even_b - B * odd_b, y[3]};
    UNROLL
    for (int64_t i = 0; i < 6; i++) {
        AT(to + i * to_step) = points[i];
    }
}

/* A point's weight is 1 over the product of its distances to the other finite points. */
#define AT_0 (1 / (A * A * B * B))
#define AT_A (1 / (2 * A * A * (A * A - B * B)))
#define AT_B (1 / (2 * B * B * (B * B - A * A)))

/* From a kernel's 3 values to the 6 points. */
INLINE void spread_kernel(const float *from, int64_t step, float *to, int64_t to_step) {
    Vec g[3] = {AT(from), AT(from + step), AT(from + 2 * step)};
    Vec even_a = AT_A * (g[0] + A * A * g[2]);
    Vec odd_a = AT_A * A * g[1];
    Vec even_b = AT_B * (g[0] + B * B * g[2]);
    Vec odd_b = AT_B * B * g[1];
    Vec points[6] = {AT_0 * g[0], even_a + odd_a, even_a - odd_a, even_b + odd_b, even_b - odd_b, g[2]};
    UNROLL
    for (int64_t i = 0; i < 6; i++) {
        AT(to + i * to_step) = points[i];
    }
}

/* The transpose of `spread_kernel`. */
INLINE void collect_kernel(const float *from, int64_t step, float *to, int64_t to_step) {
    Vec m[6];
    UNROLL
    for (int64_t i = 0; i < 6; i++) {
        m[i] = AT(from + i * step);
    }
    Vec even_a = AT_A * (m[1] + m[2]);
    Vec even_b = AT_B * (m[3] + m[4]);
    Vec g[3] = {AT_0 * m[0] + even_a + even_b, AT_A * A * (m[1] - m[2]) + AT_B * B * (m[3] - m[4]),
                m[5] + A * A * even_a + B * B * even_b};
    UNROLL
    for (int64_t i = 0; i < 3; i++) {
        AT(to + i * to_step) = g[i];
    }
}

/* Its first value, and its stride along each axis. */
typedef struct {
    float *at;
    int64_t z;
    int64_t y;
    int64_t x;
} Cube;

INLINE float *cell(Cube cube, int64_t z, int64_t y, int64_t x) {
    return cube.at + z * cube.z + y * cube.y + x * cube.x;
}

INLINE Cube packed(float *at, int64_t step) {
    return (Cube){at, 36 * step, 6 * step, step};
}

/* Apply a map from `n` to `m` values along all three axes. */
INLINE void along_axes(void (*map)(const float *, int64_t, float *, int64_t), int n, int m, Cube from, Cube to) {
    float memory[POINTS * LANES] __attribute__((aligned(64)));
    Cube held = packed(memory, LANES);
    for (int64_t z = 0; z < n; z++) {
        for (int64_t y = 0; y < n; y++) {
            map(cell(from, z, y, 0), from.x, cell(held, z, y, 0), held.x);
        }
    }
    for (int64_t y = 0; y < n; y++) {
        for (int64_t x = 0; x < m; x++) {
            map(cell(held, 0, y, x), held.z, cell(held, 0, y, x), held.z);
        }
    }
    for (int64_t z = 0; z < m; z++) {
        for (int64_t x = 0; x < m; x++) {
            map(cell(held, z, 0, x), held.y, cell(to, z, 0, x), to.y);
        }
    }
}

INLINE int64_t tile_count(const Convolution *job) {
    return job->batch * ceil_div(job->depth, 4) * ceil_div(job->height, 4) * ceil_div(job->width, 4);
}

/* The part of a tile that lies inside its tensor. */
typedef struct {
    int64_t voxel;  /* where that part begins in the tensor */
    int64_t low[3]; /* and where in the tile */
    int64_t count[3];
    int is_whole;
} Tile;

INLINE Tile tile_at(const Convolution *job, int64_t number, const int halo) {
    const int size = 4 + 2 * halo;
    int64_t tiled[3] = {job->depth, job->height, job->width};
    int64_t sizes[3] = {halo ? job->in_depth : job->depth, job->height, job->width};
    int64_t step = 1;
    Tile tile = {.is_whole = 1};
    for (int axis = 2; axis >= 0; axis--) {
        int64_t start = number % ceil_div(tiled[axis], 4) * 4 - (axis ? halo : halo * job->front);
        number /= ceil_div(tiled[axis], 4);
        tile.low[axis] = most(0, -start);
        tile.count[axis] = least(size, sizes[axis] - start) - tile.low[axis];
        tile.is_whole &= tile.count[axis] == size;
        tile.voxel += (start + tile.low[axis]) * step;
        step *= sizes[axis];
    }
    tile.voxel += number * step;
    return tile;
}

INLINE Cube in_tensor(const Convolution *job, const float *values, int64_t channels, Tile tile) {
    int64_t row = job->width * channels;
    return (Cube){(float *)values + tile.voxel * channels, job->height * row, row, channels};
}

INLINE Cube in_copy(float *memory, Tile tile) {
    Cube copy = packed(memory, LANES);
    copy.at = cell(copy, tile.low[0], tile.low[1], tile.low[2]);
    return copy;
}

INLINE void copy_tile(Tile tile, Cube from, Cube to, const Activation *activation) {
    for (int64_t z = 0; z < tile.count[0]; z++) {
        for (int64_t y = 0; y < tile.count[1]; y++) {
            for (int64_t x = 0; x < tile.count[2]; x++) {
                Vec value = AT(cell(from, z, y, x));
                AT(cell(to, z, y, x)) = activation ? activated(value, *activation) : value;
            }
        }
    }
}

/* From one tile of a tensor to its points, which lie `step` apart. On the border, or activated, it is copied first. */
INLINE void spread_tile(const Convolution *job, Input input, const int halo, int64_t number, float *points,
                        int64_t step) {
    Tile tile = tile_at(job, number, halo);
    float memory[POINTS * LANES] __attribute__((aligned(64)));
    if (!tile.is_whole) {
        memset(memory, 0, sizeof memory);
    }
    for (int64_t k = 0; k < input.channels; k += LANES) {
        Cube from = in_tensor(job, input.values + k, input.channels, tile);
        if (input.terms) {
            Activation activation = activation_at(input, k);
            if (tile.is_whole) { /* with sizes that the compiler knows */
                copy_tile((Tile){.count = {6, 6, 6}}, from, packed(memory, LANES), &activation);
            } else {
                copy_tile(tile, from, in_copy(memory, tile), &activation);
            }
        } else if (!tile.is_whole) {
            copy_tile(tile, from, in_copy(memory, tile), NULL);
        }
        if (input.terms || !tile.is_whole) {
            from = packed(memory, LANES);
        }
        along_axes(halo ? spread_input : spread_output, 4 + 2 * halo, 6, from, packed(points + k, step));
    }
}

static void spread_inputs(const Convolution *job, int64_t number, float *points, int64_t step) {
    for (int64_t i = 0; i < 2 && job->inputs[i].channels; i++) {
        spread_tile(job, job->inputs[i], 1, number, points, step);
        points += job->inputs[i].channels;
    }
}

INLINE Moments moments_of(Tile tile, Cube values) {
    Moments moments = {AT(values.at), {0}, {0}};
    for (int64_t z = 0; z < tile.count[0]; z++) {
        for (int64_t y = 0; y < tile.count[1]; y++) {
            Moments row = {moments.centre, {0}, {0}}; /* sums of its own, which don't wait for the last row's */
            for (int64_t x = 0; x < tile.count[2]; x++) {
                add_value(&row, AT(cell(values, z, y, x)));
            }
            moments.sum += row.sum;
            moments.squares += row.squares;
        }
    }
    return moments;
}

/* From a tile's points to the output. */
static void collect_tile(const Convolution *job, int64_t number, float *points, int64_t step, float *sums) {
    Tile tile = tile_at(job, number, 0);
    float memory[POINTS * LANES] __attribute__((aligned(64)));
    for (int64_t k = 0; k < job->out; k += LANES) {
        Cube own = in_tensor(job, job->output + k, job->out, tile);
        along_axes(collect_output, 6, 4, packed(points + k, step), tile.is_whole ? own : packed(memory, LANES));
        if (!tile.is_whole) {
            copy_tile(tile, packed(memory, LANES), own, NULL);
        }
        if (job->moments) {
            Moments moments = tile.is_whole ? moments_of((Tile){.count = {4, 4, 4}}, own) : moments_of(tile, own);
            add_moments(sums, job->out, k, moments, tile.count[0] * tile.count[1] * tile.count[2]);
        }
    }
}

INLINE Input output_of(const Convolution *job) {
    return (Input){job->output, job->out, NULL};
}

/* The voxel at which each tile of a block begins. */
INLINE void corners_of(const Convolution *job, int64_t first, int64_t *corners) {
    int64_t along_x = ceil_div(job->width, 4);
    int64_t along_y = ceil_div(job->height, 4);
    int64_t along_z = ceil_div(job->depth, 4);
    for (int64_t t = 0; t < BLOCK; t++) {
        int64_t row = (first + t) / along_x;
        int64_t plane = row / along_y;
        int64_t z = plane / along_z * job->depth + plane % along_z * 4;
        corners[t] = (z * job->height + row % along_y * 4) * job->width + (first + t) % along_x * 4;
    }
}

/* Ask for one point's share of a block's inputs (with a `halo`) or outputs, so that they arrive during the products. */
INLINE void prefetch(const Convolution *job, Input input, const int halo, const int64_t *corners, int64_t point) {
    const int size = 4 + 2 * halo;
    const int turns = POINTS / BLOCK;
    const int rows = ceil_div(size * size, turns);
    int64_t bytes = input.channels * sizeof(float);
    int64_t first = point % turns * rows;
    uintptr_t tensor = (uintptr_t)input.values; /* an address outside it does no harm */
    for (int64_t row = first; bytes && row < least(first + rows, size * size); row++) {
        int64_t voxel = corners[point / turns] +
                        ((row / size - halo * job->front) * job->height + row % size - halo) * job->width + halo;
        for (int64_t at = 0; at < 4 * bytes; at += 64) {
            __builtin_prefetch((void *)(tensor + voxel * bytes + at), 0, 2);
        }
    }
}

/* An odd number of cache lines between the points keeps them out of each other's cache sets. */
INLINE int64_t apart(int64_t count) {
    return (ceil_div(count, 16) | 1) * 16;
}

INLINE int64_t point_step(int64_t channels) {
    return apart(BLOCK * channels);
}

static void kernel_part(const void *argument, int64_t first, int64_t stop, float *space, float *sums) {
    const Convolution *job = argument;
    int64_t pairs = job->in * job->out;
    for (int64_t k = first; k < stop; k += LANES) {
        Cube kernel = {job->kernel + k, 9 * pairs, 3 * pairs, pairs};
        along_axes(spread_kernel, 3, 6, kernel, packed(job->points + k, apart(pairs)));
    }
}

INLINE void forward_tiles(const Convolution *job, const int64_t in, const int64_t out, int64_t first, int64_t stop,
                          float *memory, float *sums) {
    int64_t step = point_step(most(in, out));
    int64_t now[BLOCK];
    int64_t next[BLOCK];
    for (int64_t start = first; start < stop; start += BLOCK) {
        int64_t count = least(BLOCK, stop - start);
        corners_of(job, start, now);
        corners_of(job, start + BLOCK, next);
        /* Each point's product overwrites the point before it, which halves the memory. */
        for (int64_t t = 0; t < count; t++) {
            spread_inputs(job, start + t, memory + step + t * in, step);
        }
        for (int64_t point = 0; point < POINTS; point++) {
            prefetch(job, output_of(job), 0, now, point);
            prefetch(job, job->inputs[0], 1, next, point);
            prefetch(job, job->inputs[1], 1, next, point);
            float *result = memory + point * step;
            const float *kernel = job->points + point * apart(in * out);
            product((Product){.a = result + step,
                              .a_row = in,
                              .a_step = 1,
                              .b = kernel,
                              .b_row = out,
                              .c = result,
                              .c_row = out,
                              .depth = in},
                    count, out);
        }
        for (int64_t t = 0; t < count; t++) {
            collect_tile(job, start + t, memory + t * out, step, sums);
        }
    }
}

/* The narrow layers of a finest level take most of the time. With their widths known, addresses need no registers. */
static void forward_part(const void *argument, int64_t first, int64_t stop, float *memory, float *sums) {
    const Convolution job = *(const Convolution *)argument;
    if (job.in == 16 && job.out == 16) {
        forward_tiles(&job, 16, 16, first, stop, memory, sums);
    } else if (job.in == 32 && job.out == 16) {
        forward_tiles(&job, 32, 16, first, stop, memory, sums);
    } else {
        forward_tiles(&job, job.in, job.out, first, stop, memory, sums);
    }
}

static void forward_merge(const void *argument, float *sums) {
    const Convolution *job = argument;
    drain_moments(job->moments, sums, job->out);
}

int convolution(const Convolution *job) {
    int64_t tiles = tile_count(job);
    int64_t space = (POINTS + 1) * point_step(most(job->in, job->out));
    int64_t part = BLOCK * ceil_div(tiles, BLOCK * 8 * job->threads.count);
    Parts forward = {tiles, part, space, 4 * job->out, forward_part, job->moments ? forward_merge : NULL};
    return run_parts(job->threads, job, (Parts){job->in * job->out, 512, 0, 0, kernel_part, NULL}) ||
           run_parts(job->threads, job, forward);
}

static void gradient_part(const void *argument, int64_t first, int64_t stop, float *inputs, float *sums) {
    const Convolution *job = argument;
    int64_t in = job->in;
    int64_t out = job->out;
    int64_t pairs = in * out;
    int64_t step = point_step(in + out);
    float *outputs = inputs + BLOCK * in;
    float *points = inputs + POINTS * step;
    for (int64_t start = first; start < stop; start += BLOCK) {
        int64_t count = least(BLOCK, stop - start);
        for (int64_t t = 0; t < count; t++) {
            spread_inputs(job, start + t, inputs + t * in, step);
        }
        for (int64_t t = 0; t < count; t++) {
            spread_tile(job, output_of(job), 0, start + t, outputs + t * out, step);
        }
        int64_t next[BLOCK];
        corners_of(job, start + BLOCK, next);
        for (int64_t point = 0; point < POINTS; point++) {
            prefetch(job, output_of(job), 0, next, point);
            prefetch(job, job->inputs[0], 1, next, point);
            const float *input = inputs + point * step;
            const float *output = outputs + point * step;
            float *sum = points + point * apart(pairs);
            product((Product){.a = input,
                              .a_row = 1,
                              .a_step = in,
                              .b = output,
                              .b_row = out,
                              .c = sum,
                              .c_row = out,
                              .depth = count,
                              .add = start > first},
                    in, out);
        }
    }
    for (int64_t k = 0; k < pairs; k += LANES) {
        along_axes(collect_kernel, 6, 3, packed(points + k, apart(pairs)),
                   (Cube){sums + k, 9 * pairs, 3 * pairs, pairs});
    }
}

static void gradient_merge(const void *argument, float *sums) {
    const Convolution *job = argument;
    for (int64_t i = 0; i < 27 * job->in * job->out; i++) {
        job->kernel[i] += sums[i]; /* the next part overwrites them */
    }
}

int kernel_gradient(const Convolution *job) {
    int64_t tiles = tile_count(job);
    int64_t pairs = job->in * job->out;
    int64_t space = POINTS * (point_step(job->in + job->out) + apart(pairs));
    int64_t part = least(32 * BLOCK, most(BLOCK, ceil_div(tiles, job->threads.count)));
    return run_parts(job->threads, job, (Parts){tiles, part, space, 27 * pairs, gradient_part, gradient_merge});
}
