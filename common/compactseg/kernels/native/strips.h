/* Between a tensor and the Winograd points of a block of its tiles.
 *
 * The tiles of a block follow each other along x, in strips. A strip is first mapped along z and y, one column of
 * voxels at a time, so that its tiles share their overlaps. That gives 36 lines. A line is mapped along x only when its
 * six products are due, so that their operands stay in the nearest cache.
 */
#include "winograd.h"

#define LINES 36
#define POINTS 216
#define MOST_TILES 24 /* in a block, whose tiles share one pass over the kernel */

/* The sizes of a channels-last tensor. Tiles of 4^3 cover the output, and reach 1 further in the input: their halo. */
typedef struct {
    int64_t batch;
    int64_t in_depth;
    int64_t front; /* the planes of zeros before the input: 1 or 0 */
    int64_t depth;
    int64_t height;
    int64_t width;
} Grid;

/* Its first voxel in the output, and its length. */
typedef struct {
    int64_t sample;
    int64_t z;
    int64_t y;
    int64_t x;
    int64_t tiles;
} Strip;

typedef struct {
    int64_t tiles;
    int64_t count;
    Strip strips[MOST_TILES];
    int64_t columns[MOST_TILES]; /* each tile's first one, in lines with halos */
} Block;

/* 36 lines that lie `step` apart. Each holds a vector of `channels` for each column of a block's strips. */
typedef struct {
    float *at;
    int64_t step;
    int64_t channels;
} Lines;

INLINE int64_t tile_count(Grid grid) {
    return grid.batch * ceil_div(grid.depth, 4) * ceil_div(grid.height, 4) * ceil_div(grid.width, 4);
}

INLINE int64_t most_columns(Grid grid, int64_t tiles) {
    return 4 * tiles + 2 * (1 + ceil_div(tiles - 1, ceil_div(grid.width, 4)));
}

/* An odd number of cache lines between some arrays keeps them out of each other's cache sets. */
INLINE int64_t apart(int64_t count) {
    return (ceil_div(count, 16) | 1) * 16;
}

static void find_strips(Grid grid, int64_t first, int64_t stop, Block *block) {
    int64_t along_x = ceil_div(grid.width, 4);
    int64_t along_y = ceil_div(grid.height, 4);
    int64_t along_z = ceil_div(grid.depth, 4);
    block->tiles = 0;
    block->count = 0;
    while (first < stop) {
        int64_t row = first / along_x;
        int64_t plane = row / along_y;
        int64_t tiles = least(stop, (row + 1) * along_x) - first;
        Strip strip = {plane / along_z, plane % along_z * 4, row % along_y * 4, first % along_x * 4, tiles};
        for (int64_t t = 0; t < tiles; t++, block->tiles++) {
            block->columns[block->tiles] = 4 * block->tiles + 2 * block->count;
        }
        block->strips[block->count++] = strip;
        first += tiles;
    }
}

/* Where a strip lies in its tensor, with or without the halo. */
typedef struct {
    int64_t voxel; /* the first one, which may be outside */
    int64_t x;
    int64_t columns;
    unsigned planes; /* bit i is set if its plane i is inside */
    unsigned rows;
} Reach;

/* A bit for each of `count` places from `start` on that lies between 0 and `size`. */
INLINE unsigned inside(int64_t start, int64_t count, int64_t size) {
    return (1u << least(count, most(0, size - start))) - (1u << most(0, -start));
}

INLINE Reach reach_of(Grid grid, Strip strip, const int halo) {
    int64_t depth = halo ? grid.in_depth : grid.depth;
    int64_t z = strip.z - halo * grid.front;
    int64_t y = strip.y - halo;
    int64_t x = strip.x - halo;
    return (Reach){((strip.sample * depth + z) * grid.height + y) * grid.width + x, x, 4 * strip.tiles + 2 * halo,
                   inside(z, 4 + 2 * halo, depth), inside(y, 4 + 2 * halo, grid.height)};
}

/* One vector of channels at one x. Its first value is `values[at]`, and may be outside the tensor. */
typedef struct {
    float *values;
    int64_t at;
    int64_t plane;
    int64_t row;
    unsigned planes;
    unsigned rows;
} Column;

INLINE Column column_at(Grid grid, const float *values, int64_t channels, Reach reach, int64_t x) {
    int64_t row = grid.width * channels;
    int is_inside = reach.x + x >= 0 && reach.x + x < grid.width;
    return (Column){(float *)values, (reach.voxel + x) * channels, grid.height * row, row,
                    reach.planes,    is_inside ? reach.rows : 0};
}

INLINE int is_whole(Column column, const int size) {
    return (column.planes & column.rows) == (1u << size) - 1;
}

INLINE int has(Column column, int64_t z, int64_t y) {
    return column.planes >> z & column.rows >> y & 1;
}

INLINE void spread_column(Column column, const int halo, const int whole, const Activation *activation, float *to,
                          int64_t step) {
    const int size = 4 + 2 * halo;
    const Map map = halo ? spread_input : spread_output;
    float held[6][6][LANES] __attribute__((aligned(64)));
    UNROLL
    for (int64_t y = 0; y < size; y++) {
        Six values = {0};
        UNROLL
        for (int64_t z = 0; z < size; z++) {
            if (whole || has(column, z, y)) {
                Vec value = AT(column.values + (column.at + z * column.plane + y * column.row));
                values.at[z] = activation ? activated(value, *activation) : value;
            }
        }
        store_some(map(values), held[0][y], 6 * LANES, 6);
    }
    UNROLL
    for (int64_t z = 0; z < 6; z++) {
        store_some(map(load_some(held[z][0], LANES, size)), to + 6 * z * step, step, 6);
    }
}

INLINE void spread_strip(Grid grid, Input input, Reach reach, const int halo, const int activate, Lines lines) {
    for (int64_t x = 0; x < reach.columns; x++) {
        Column column = column_at(grid, input.values, input.channels, reach, x);
        for (int64_t k = 0; k < input.channels; k += LANES, column.at += LANES) {
            Activation activation = activate ? activation_at(input, k) : (Activation){0};
            float *to = lines.at + x * lines.channels + k;
            if (is_whole(column, 4 + 2 * halo)) {
                spread_column(column, halo, 1, activate ? &activation : NULL, to, lines.step);
            } else {
                spread_column(column, halo, 0, activate ? &activation : NULL, to, lines.step);
            }
        }
    }
}

/* From two inputs, whose channels follow each other, to their lines. */
static void spread_inputs(Grid grid, const Input *inputs, const Block *block, Lines lines) {
    for (int64_t s = 0; s < block->count; s++) {
        Reach reach = reach_of(grid, block->strips[s], 1);
        Lines own = lines;
        for (int64_t i = 0; i < 2 && inputs[i].channels; i++) {
            if (inputs[i].terms) {
                spread_strip(grid, inputs[i], reach, 1, 1, own);
            } else {
                spread_strip(grid, inputs[i], reach, 1, 0, own);
            }
            own.at += inputs[i].channels;
        }
        lines.at += reach.columns * lines.channels;
    }
}

/* From an output's gradient to its lines. */
static void spread_outputs(Grid grid, Input output, const Block *block, Lines lines) {
    for (int64_t s = 0; s < block->count; s++) {
        Reach reach = reach_of(grid, block->strips[s], 0);
        spread_strip(grid, output, reach, 0, 0, lines);
        lines.at += reach.columns * lines.channels;
    }
}

/* From one line to its six points, which lie `step` apart. Each is a matrix (tiles, channels). */
INLINE void spread_line(const Block *block, const int halo, const float *line, int64_t channels, float *points,
                        int64_t step) {
    const Map map = halo ? spread_input : spread_output;
    for (int64_t t = 0; t < block->tiles; t++) {
        const float *from = line + (halo ? block->columns[t] : 4 * t) * channels;
        for (int64_t k = 0; k < channels; k += LANES) {
            store_some(map(load_some(from + k, channels, 4 + 2 * halo)), points + t * channels + k, step, 6);
        }
    }
}

/* From six points to a line of the output. */
INLINE void collect_line(int64_t tiles, const float *points, int64_t step, float *line, int64_t channels) {
    for (int64_t t = 0; t < tiles; t++) {
        for (int64_t k = 0; k < channels; k += LANES) {
            Six outputs = collect_output(load_some(points + t * channels + k, step, 6));
            store_some(outputs, line + 4 * t * channels + k, channels, 4);
        }
    }
}

/* Write a column of the output, and add it to the moments. The `first` of them sets their centre. */
INLINE void collect_column(const float *from, int64_t step, Column column, const int whole, Moments *moments,
                           int first) {
    int is_aligned = (uintptr_t)column.values % sizeof(Vec) == 0;
    float held[6][4][LANES] __attribute__((aligned(64)));
    UNROLL
    for (int64_t z = 0; z < 6; z++) {
        store_some(collect_output(load_some(from + 6 * z * step, step, 6)), held[z][0], LANES, 4);
    }
    UNROLL
    for (int64_t y = 0; y < 4; y++) {
        Six values = collect_output(load_some(held[0][y], 4 * LANES, 6));
        if (first && y == 0) {
            moments->centre = values.at[0];
        }
        Moments own = {moments->centre, {0}, {0}}; /* sums that don't wait for the last row's */
        UNROLL
        for (int64_t z = 0; z < 4; z++) {
            if (whole || has(column, z, y)) {
                float *to = column.values + (column.at + z * column.plane + y * column.row);
                if (is_aligned) {
                    WRITE_THROUGH(to, values.at[z]);
                } else {
                    AT(to) = values.at[z];
                }
                add_value(&own, values.at[z]);
            }
        }
        moments->sum += own.sum;
        moments->squares += own.squares;
    }
}

/* From the lines to some of the output's `channels`. Any `sums` are as in `add_moments`. */
static void collect_outputs(Grid grid, Lines lines, const Block *block, float *output, int64_t channels, float *sums) {
    for (int64_t s = 0; s < block->count; s++) {
        Reach reach = reach_of(grid, block->strips[s], 0);
        int64_t columns = least(reach.columns, grid.width - reach.x);
        int64_t column_voxels = __builtin_popcount(reach.planes) * __builtin_popcount(reach.rows);
        for (int64_t start = 0; start < columns; start += 8) {
            int64_t stop = least(start + 8, columns);
            for (int64_t k = 0; k < lines.channels; k += LANES) {
                Moments moments = {0};
                for (int64_t x = start; x < stop; x++) {
                    Column column = column_at(grid, output + k, channels, reach, x);
                    const float *from = lines.at + x * lines.channels + k;
                    if (is_whole(column, 4)) {
                        collect_column(from, lines.step, column, 1, &moments, x == start);
                    } else {
                        collect_column(from, lines.step, column, 0, &moments, x == start);
                    }
                }
                if (sums) {
                    add_moments(sums, lines.channels, k, moments, (stop - start) * column_voxels);
                }
            }
        }
        lines.at += reach.columns * lines.channels;
    }
    FINISH_WRITES();
}

/* Ask for one point's share of a block's inputs (with a `halo`) or outputs, so that they arrive during the products. */
INLINE void prefetch(Grid grid, Input input, const int halo, const Block *block, int64_t point) {
    const int size = 4 + 2 * halo;
    const int turns = POINTS / (size * size);
    int64_t row = point / turns;
    int64_t bytes = input.channels * sizeof(float);
    int is_narrow = input.channels > 0 && input.channels <= 32; /* more would push the lines out of the cache */
    for (int64_t s = 0; is_narrow && row < size * size && s < block->count; s++) {
        Reach reach = reach_of(grid, block->strips[s], halo);
        int64_t voxel = reach.voxel + (row / size * grid.height + row % size) * grid.width;
        int64_t share = ceil_div(reach.columns * bytes, 64 * turns) * 64;
        uintptr_t start = (uintptr_t)input.values + voxel * bytes + point % turns * share; /* outside does no harm */
        for (int64_t at = 0; at < share; at += 64) {
            __builtin_prefetch((void *)(start + at), 0, 2);
        }
    }
}
