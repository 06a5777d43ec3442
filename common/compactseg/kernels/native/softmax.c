/* A linear layer fused with a softmax, with its gradient, or with an argmax. kernels/softmax.py defines the results.
 *
 * Work goes by tiles of voxels. The voxels lie in the vector lanes, so maxima and sums over classes need no shuffles.
 */
#include "base.h"

#define VECTORS 6
#define TILE (VECTORS * LANES)
#define GROUP 48 /* classes whose scores stay in the first cache together */
#define PART 3072

/* A class that stays below e^-33 in a whole tile is skipped. Over 128^3 voxels that is 0.1% of Dice's smoothing. */
#define NEGLIGIBLE (-33.0f)

typedef struct {
    Threads threads;
    Rows rows;
    int64_t classes;
    const float *weight; /* (classes, padded width) */
    const float *bias;   /* (classes) */
} Layer;

/* A part's sums, and its thread's memory. */
typedef struct {
    float *sums;
    float *scores;
    float *columns;
    float *rows;
    float *grad_rows;
    float *weights;
    float *grad_weights;
    int32_t *present; /* the classes whose probability counts somewhere in the tile */
} Space;

INLINE int64_t space_size(const Layer *layer) {
    return layer->classes * (TILE + 1) + padded(layer->rows.width) * (3 * TILE + 2 * GROUP);
}

static Space lay_out(const Layer *layer, float *memory, float *sums) {
    int64_t tile = padded(layer->rows.width) * TILE;
    int64_t group = padded(layer->rows.width) * GROUP;
    float *weights = memory + 3 * tile;
    float *scores = weights + 2 * group;
    return (Space){
        .sums = sums,
        .scores = scores,
        .columns = memory,
        .rows = memory + tile,
        .grad_rows = memory + 2 * tile,
        .weights = weights,
        .grad_weights = weights + group,
        .present = (int32_t *)(scores + layer->classes * TILE),
    };
}

/* Lanes beyond a short last tile repeat its first voxel, and are given no weight. */
static void read_columns(const Layer *layer, int64_t first, int64_t count, float *columns) {
    read_rows(layer->rows, first, count, columns, 1, TILE);
    for (int64_t t = count; t < TILE; t++) {
        for (int64_t k = 0; k < layer->rows.width; k++) {
            columns[k * TILE + t] = columns[k * TILE];
        }
    }
}

/* Ask for a row before it is read. A tile takes so long that the CPU stops fetching ahead by itself. */
INLINE void prefetch_row(Rows rows, int64_t row) {
    if (rows.stride != 1 || row >= rows.count) {
        return;
    }
    int64_t size = rows.is_bfloat16 ? 2 : 4;
    const char *start = (const char *)rows.data + row * rows.row_stride * size;
    for (int64_t at = 0; at < rows.width * size; at += 64) {
        __builtin_prefetch(start + at, 0, 2);
    }
}

static void score(const Layer *layer, const float *columns, int64_t first_class, int64_t count, float *scores) {
    int64_t width = layer->rows.width;
    product((Product){.a = layer->weight + first_class * padded(width),
                      .a_row = padded(width),
                      .a_step = 1,
                      .b = columns,
                      .b_row = TILE,
                      .c = scores,
                      .c_row = TILE,
                      .depth = width,
                      .bias = layer->bias + first_class,
                      .narrow = 1},
            count, TILE);
}

typedef struct {
    int64_t count;     /* of present classes */
    float own[TILE];   /* score - top for the voxel's own class */
    float total[TILE]; /* the sum of exp(score - top) */
} Tile;

/* Leave exp(score - top) of the present classes in the first rows of `scores`. */
static Tile exponentiate(const Layer *layer, Space space, const int64_t *own, int64_t first, int64_t count) {
    Tile tile = {0};
    Vec top[VECTORS];
    Vec total[VECTORS] = {0};
    float tops[TILE];
    read_columns(layer, first, count, space.columns);
    for (int64_t v = 0; v < VECTORS; v++) {
        top[v] = splat(-INFINITY);
    }
    for (int64_t c = 0; c < layer->classes; c += GROUP) {
        int64_t size = least(GROUP, layer->classes - c);
        float *scores = space.scores + c * TILE;
        score(layer, space.columns, c, size, scores);
        for (int64_t i = 0; i < size; i++) {
            UNROLL
            for (int64_t v = 0; v < VECTORS; v++) {
                top[v] = larger(top[v], AT(scores + i * TILE + v * LANES));
            }
        }
    }
    for (int64_t v = 0; v < VECTORS; v++) {
        AT(tops + v * LANES) = top[v];
    }
    for (int64_t t = 0; t < count; t++) {
        tile.own[t] = space.scores[own[first + t] * TILE + t] - tops[t];
    }
    for (int64_t c = 0; c < layer->classes; c++) {
        Vec p[VECTORS];
        Vec highest = splat(-INFINITY);
        if (c < TILE) {
            prefetch_row(layer->rows, first + TILE + c);
        }
        UNROLL
        for (int64_t v = 0; v < VECTORS; v++) {
            p[v] = AT(space.scores + c * TILE + v * LANES) - AT(tops + v * LANES);
            highest = larger(highest, p[v]);
        }
        if (!any(~(highest <= NEGLIGIBLE))) {
            continue;
        }
        exponentials(p, VECTORS / 2);
        exponentials(p + VECTORS / 2, VECTORS / 2);
        UNROLL
        for (int64_t v = 0; v < VECTORS; v++) {
            AT(space.scores + tile.count * TILE + v * LANES) = p[v];
            total[v] += p[v];
        }
        /* A running 32-bit sum over many classes would drift. */
        if (tile.count % 256 == 255) {
            UNROLL
            for (int64_t v = 0; v < VECTORS; v++) {
                AT(tile.total + v * LANES) += total[v];
                total[v] = splat(0);
            }
        }
        space.present[tile.count] = c;
        tile.count++;
    }
    for (int64_t v = 0; v < VECTORS; v++) {
        AT(tile.total + v * LANES) += total[v];
    }
    return tile;
}

typedef struct {
    Layer layer;
    const int64_t *own;
    const float *mask;
    float *log_p;
    double *volumes;
} Forward;

static void forward_part(const void *argument, int64_t first, int64_t stop, float *memory, float *sums) {
    const Forward *job = argument;
    Space space = lay_out(&job->layer, memory, sums);
    for (; first < stop; first += TILE) {
        int64_t count = least(TILE, stop - first);
        Tile tile = exponentiate(&job->layer, space, job->own, first, count);
        float share[TILE] = {0};
        for (int64_t t = 0; t < count; t++) {
            job->log_p[first + t] = tile.own[t] - logf(tile.total[t]);
            share[t] = job->mask[first + t] / tile.total[t];
        }
        for (int64_t i = 0; i < tile.count; i++) {
            Vec sum = {0};
            UNROLL
            for (int64_t v = 0; v < VECTORS; v++) {
                sum += AT(space.scores + i * TILE + v * LANES) * AT(share + v * LANES);
            }
            AT(space.sums + space.present[i] * LANES) += sum;
        }
    }
}

static void forward_merge(const void *argument, float *sums) {
    const Forward *job = argument;
    for (int64_t c = 0; c < job->layer.classes; c++) {
        job->volumes[c] += sum_lanes(AT(sums + c * LANES));
        AT(sums + c * LANES) = splat(0);
    }
}

ENTRY int softmax_forward(const Forward *job) {
    const Layer *layer = &job->layer;
    Parts parts = {layer->rows.count, PART, space_size(layer), layer->classes * LANES, forward_part, forward_merge};
    return run_parts(layer->threads, job, parts);
}

typedef struct {
    Layer layer;
    const int64_t *own;
    const float *mask;
    const float *grad_log_p;
    const float *grad_volumes;
    Rows grad_rows;
    double *grad_layer; /* (classes, padded width + 1): the weight's gradient, and the bias's in the last column */
} Backward;

INLINE int64_t sums_row(const Layer *layer) {
    return padded(layer->rows.width) + LANES;
}

/* The gradient of a tile's rows from that of the scores of `size` classes, which have these weights. */
static void add_to_rows(Space space, const float *grad, const float *weights, int64_t size, int64_t width) {
    product((Product){.a = grad,
                      .a_row = 1,
                      .a_step = TILE,
                      .b = weights,
                      .b_row = width,
                      .c = space.grad_rows,
                      .c_row = width,
                      .depth = size,
                      .add = 1},
            TILE, width);
}

/* The gradient of those weights, from the tile's `count` rows. */
static void add_to_weights(Space space, const float *grad, float *sums, int64_t row, int64_t size, int64_t count,
                           int64_t width) {
    product((Product){.a = grad,
                      .a_row = TILE,
                      .a_step = 1,
                      .b = space.rows,
                      .b_row = width,
                      .c = sums,
                      .c_row = row,
                      .depth = count,
                      .add = 1},
            size, width);
}

/* With u = mask * dL/dvolume and g = dL/dlog p, dL/dscore = p (u - p.u - g), plus g at the voxel's own class. */
static void backward_tile(const Backward *job, Space space, int64_t first, int64_t count) {
    const Layer *layer = &job->layer;
    int64_t width = padded(layer->rows.width);
    int64_t row = sums_row(layer);
    Tile tile = exponentiate(layer, space, job->own, first, count);
    Vec weighted[VECTORS] = {0};
    float mean[TILE];
    float scale[TILE] = {0};
    float shift[TILE] = {0};
    float at_own[TILE] = {0};
    int32_t own[TILE] = {0};
    for (int64_t i = 0; i < tile.count; i++) {
        UNROLL
        for (int64_t v = 0; v < VECTORS; v++) {
            weighted[v] += job->grad_volumes[space.present[i]] * AT(space.scores + i * TILE + v * LANES);
        }
    }
    for (int64_t v = 0; v < VECTORS; v++) {
        AT(mean + v * LANES) = weighted[v] / AT(tile.total + v * LANES);
    }
    read_rows(layer->rows, first, count, space.rows, width, 1);
    memset(space.grad_rows, 0, TILE * width * sizeof(float));
    for (int64_t t = 0; t < count; t++) {
        float mask = job->mask[first + t];
        float g = job->grad_log_p[first + t];
        scale[t] = mask / tile.total[t];
        shift[t] = (mask * mean[t] + g) / tile.total[t];
        own[t] = job->own[first + t];
        if (tile.own[t] > NEGLIGIBLE) {
            at_own[t] = g;
            continue;
        }
        /* The own class may have no row among the scores. */
        for (int64_t k = 0; k < width; k += LANES) {
            AT(space.grad_rows + t * width + k) = g * AT(layer->weight + own[t] * width + k);
            AT(space.sums + own[t] * row + k) += g * AT(space.rows + t * width + k);
        }
        space.sums[own[t] * row + width] += g;
    }
    for (int64_t start = 0; start < tile.count; start += GROUP) {
        int64_t size = least(GROUP, tile.count - start);
        const int32_t *present = space.present + start;
        float *grad = space.scores + start * TILE;
        for (int64_t i = 0; i < size; i++) {
            Vec sum = {0};
            Vec u = splat(job->grad_volumes[present[i]]);
            UNROLL
            for (int64_t t = 0; t < TILE; t += LANES) {
                Vec extra = keep(*(Ints *)(own + t) == present[i], AT(at_own + t));
                Vec grad_score = AT(grad + i * TILE + t) * (u * AT(scale + t) - AT(shift + t)) + extra;
                AT(grad + i * TILE + t) = grad_score;
                sum += grad_score;
            }
            AT(space.sums + present[i] * row + width) += sum;
        }
        /* If no class was skipped, the weights and their sums are used where they lie. */
        if (present[size - 1] - present[0] == size - 1) {
            add_to_rows(space, grad, layer->weight + present[0] * width, size, width);
            add_to_weights(space, grad, space.sums + present[0] * row, row, size, count, width);
            continue;
        }
        for (int64_t i = 0; i < size; i++) {
            for (int64_t k = 0; k < width; k += LANES) {
                AT(space.weights + i * width + k) = AT(layer->weight + present[i] * width + k);
                AT(space.grad_weights + i * width + k) = splat(0);
            }
        }
        add_to_rows(space, grad, space.weights, size, width);
        add_to_weights(space, grad, space.grad_weights, width, size, count, width);
        for (int64_t i = 0; i < size; i++) {
            for (int64_t k = 0; k < width; k += LANES) {
                AT(space.sums + present[i] * row + k) += AT(space.grad_weights + i * width + k);
            }
        }
    }
    write_rows(job->grad_rows, first, count, space.grad_rows, width);
}

static void backward_part(const void *argument, int64_t first, int64_t stop, float *memory, float *sums) {
    const Backward *job = argument;
    Space space = lay_out(&job->layer, memory, sums);
    for (; first < stop; first += TILE) {
        backward_tile(job, space, first, least(TILE, stop - first));
    }
}

static void backward_merge(const void *argument, float *sums) {
    const Backward *job = argument;
    int64_t width = padded(job->layer.rows.width);
    for (int64_t c = 0; c < job->layer.classes; c++) {
        float *own = sums + c * sums_row(&job->layer);
        drain(job->grad_layer + c * (width + 1), own, width);
        job->grad_layer[c * (width + 1) + width] += sum_lanes(AT(own + width));
        AT(own + width) = splat(0);
    }
}

ENTRY int softmax_backward(const Backward *job) {
    const Layer *layer = &job->layer;
    int64_t sums = layer->classes * sums_row(layer);
    Parts parts = {layer->rows.count, PART, space_size(layer), sums, backward_part, backward_merge};
    return run_parts(layer->threads, job, parts);
}

typedef struct {
    Layer layer;
    int64_t *best;
} Argmax;

static void argmax_part(const void *argument, int64_t first, int64_t stop, float *memory, float *sums) {
    const Argmax *job = argument;
    float *scores = memory;
    float *columns = memory + GROUP * TILE;
    for (; first < stop; first += TILE) {
        int64_t count = least(TILE, stop - first);
        Vec top[VECTORS];
        Ints best[VECTORS] = {0};
        for (int64_t v = 0; v < VECTORS; v++) {
            top[v] = splat(-INFINITY);
        }
        read_columns(&job->layer, first, count, columns);
        for (int64_t c = 0; c < job->layer.classes; c += GROUP) {
            int64_t size = least(GROUP, job->layer.classes - c);
            score(&job->layer, columns, c, size, scores);
            for (int64_t i = 0; i < size; i++) {
                UNROLL
                for (int64_t v = 0; v < VECTORS; v++) {
                    Vec next = AT(scores + i * TILE + v * LANES);
                    Ints better = next > top[v];
                    best[v] = (better & (int32_t)(c + i)) | (~better & best[v]);
                    top[v] = larger(next, top[v]);
                }
            }
        }
        for (int64_t t = 0; t < count; t++) {
            job->best[first + t] = best[t / LANES][t % LANES];
        }
    }
}

ENTRY int best_class(const Argmax *job) {
    int64_t space = (GROUP + job->layer.rows.width) * TILE;
    return run_parts(job->layer.threads, job, (Parts){job->layer.rows.count, PART / 4, space, 0, argmax_part, NULL});
}
