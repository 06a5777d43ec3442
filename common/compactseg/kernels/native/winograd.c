/* 3x3x3 convolutions by Winograd's F(4, 3) along each axis.
 *
 * A tile of 4^3 outputs takes 6^3 products for each pair of channels, where the direct way takes eight times as many.
 * Tensors are fp32 and channels-last, the channels fill whole vectors, the stride is 1 and the padding is 1.
 * The input may also be a slab of one sample that brings the planes around it along.
 */
#include "strips.h"

typedef struct {
    Threads threads;
    Grid grid;
    int64_t in;
    int64_t out;
    Input inputs[2]; /* whose channels follow each other. The second may have none */
    float *kernel;   /* (3, 3, 3, in, out); `kernel_gradient` adds the gradient to it */
    float *output;   /* for `kernel_gradient`, the output's gradient */
    int64_t panel;   /* for `convolution`, how many of the output's channels are made at a time */
    float *points;   /* and room for POINTS x (in x panel + 32) numbers */
    double *moments; /* (2, out): if given, the sums of the output and of its square are added to it */
} Convolution;

/* The work on the output's channels from `first` on. */
typedef struct {
    Convolution job;
    int64_t first;
    int64_t out;
    int64_t block; /* the most tiles in one */
} Panel;

static void kernel_part(const void *argument, int64_t first, int64_t stop, float *space, float *sums) {
    const Panel *panel = argument;
    const Convolution *job = &panel->job;
    for (int64_t i = first; i < stop; i++) {
        for (int64_t k = 0; k < panel->out; k += LANES) {
            map_cube(spread_kernel, 3, 6, job->kernel + i * job->out + panel->first + k, job->in * job->out,
                     job->points + i * panel->out + k, apart(job->in * panel->out));
        }
    }
}

/* A line of the output takes the place of the input's. */
INLINE int64_t line_step(const Panel *panel) {
    return apart(most(most_columns(panel->job.grid, panel->block) * panel->job.in, 4 * panel->block * panel->out));
}

/* Each point's product overwrites the point before it, so seven places hold all twelve matrices. */
INLINE int64_t point_step(const Panel *panel) {
    return apart(panel->block * most(panel->job.in, panel->out));
}

INLINE void forward_blocks(const Panel *panel, const int64_t in, const int64_t out, int64_t first, int64_t stop,
                           float *memory, float *sums) {
    const Convolution *job = &panel->job;
    Lines inputs = {memory, line_step(panel), in};
    Lines outputs = {memory, line_step(panel), out};
    float *points = memory + LINES * line_step(panel);
    int64_t step = point_step(panel);
    Block block;
    Block next;
    for (int64_t start = first; start < stop; start += panel->block) {
        int64_t end = least(start + panel->block, stop);
        find_strips(job->grid, start, end, &block);
        find_strips(job->grid, end, least(end + panel->block, stop), &next);
        spread_inputs(job->grid, job->inputs, &block, inputs);
        for (int64_t line = 0; line < LINES; line++) {
            spread_line(&block, 1, inputs.at + line * inputs.step, in, points + step, step);
            for (int64_t i = 0; i < 6; i++) {
                int64_t point = 6 * line + i;
                prefetch(job->grid, job->inputs[0], 1, &next, point);
                prefetch(job->grid, job->inputs[1], 1, &next, point);
                product((Product){.a = points + (i + 1) * step,
                                  .a_row = in,
                                  .a_step = 1,
                                  .b = job->points + point * apart(in * out),
                                  .b_row = out,
                                  .c = points + i * step,
                                  .c_row = out,
                                  .depth = in},
                        block.tiles, out);
            }
            collect_line(block.tiles, points, step, outputs.at + line * outputs.step, out);
        }
        collect_outputs(job->grid, outputs, &block, job->output + panel->first, job->out, job->moments ? sums : NULL);
    }
}

/* The narrow layers of a finest level take most of the time. With their widths known, addresses need no registers. */
static void forward_part(const void *argument, int64_t first, int64_t stop, float *memory, float *sums) {
    const Panel panel = *(const Panel *)argument;
    if (panel.job.in == 16 && panel.out == 16) {
        forward_blocks(&panel, 16, 16, first, stop, memory, sums);
    } else if (panel.job.in == 32 && panel.out == 16) {
        forward_blocks(&panel, 32, 16, first, stop, memory, sums);
    } else if (panel.job.in == 32 && panel.out == 32) {
        forward_blocks(&panel, 32, 32, first, stop, memory, sums);
    } else {
        forward_blocks(&panel, panel.job.in, panel.out, first, stop, memory, sums);
    }
}

static void forward_merge(const void *argument, float *sums) {
    const Panel *panel = argument;
    double *moments = panel->job.moments;
    drain_moments(moments + panel->first, moments + panel->job.out + panel->first, sums, panel->out);
}

ENTRY int convolution(const Convolution *job) {
    int64_t tiles = tile_count(job->grid);
    int is_small = job->in * job->out <= 32 * 32; /* the kernel's points then stay in the cache, beside a short block */
    int64_t block = least(is_small ? MOST_TILES / 2 : MOST_TILES, ceil_div(tiles, job->threads.count));
    int64_t part = block * ceil_div(tiles, block * 8 * job->threads.count);
    for (int64_t first = 0; first < job->out; first += job->panel) {
        Panel panel = {*job, first, least(job->panel, job->out - first), block};
        int64_t space = LINES * line_step(&panel) + 7 * point_step(&panel);
        Parts kernel = {job->in, ceil_div(512, panel.out), 0, 0, kernel_part, NULL};
        Parts forward = {tiles, part, space, 4 * panel.out, forward_part, job->moments ? forward_merge : NULL};
        if (run_parts(job->threads, &panel, kernel) || run_parts(job->threads, &panel, forward)) {
            return 1;
        }
    }
    return 0;
}

INLINE int64_t gradient_line_step(const Convolution *job) {
    return apart(most_columns(job->grid, MOST_TILES) * job->in + 4 * MOST_TILES * job->out);
}

INLINE int64_t gradient_point_step(const Convolution *job) {
    return apart(MOST_TILES * (job->in + job->out));
}

static void gradient_part(const void *argument, int64_t first, int64_t stop, float *memory, float *sums) {
    const Convolution *job = argument;
    int64_t in = job->in;
    int64_t out = job->out;
    int64_t pairs = in * out;
    int64_t step = gradient_point_step(job);
    Input output = {job->output, out, NULL};
    Lines inputs = {memory, gradient_line_step(job), in};
    Lines outputs = {memory + most_columns(job->grid, MOST_TILES) * in, inputs.step, out};
    float *input_points = memory + LINES * inputs.step;
    float *output_points = input_points + MOST_TILES * in;
    float *kernel_points = input_points + 6 * step;
    Block block;
    Block next;
    for (int64_t start = first; start < stop; start += MOST_TILES) {
        int64_t end = least(start + MOST_TILES, stop);
        find_strips(job->grid, start, end, &block);
        find_strips(job->grid, end, least(end + MOST_TILES, stop), &next);
        spread_inputs(job->grid, job->inputs, &block, inputs);
        spread_outputs(job->grid, output, &block, outputs);
        for (int64_t line = 0; line < LINES; line++) {
            spread_line(&block, 1, inputs.at + line * inputs.step, in, input_points, step);
            spread_line(&block, 0, outputs.at + line * outputs.step, out, output_points, step);
            for (int64_t i = 0; i < 6; i++) {
                int64_t point = 6 * line + i;
                prefetch(job->grid, output, 0, &next, point);
                prefetch(job->grid, job->inputs[0], 1, &next, point);
                product((Product){.a = input_points + i * step,
                                  .a_row = 1,
                                  .a_step = in,
                                  .b = output_points + i * step,
                                  .b_row = out,
                                  .c = kernel_points + point * apart(pairs),
                                  .c_row = out,
                                  .depth = block.tiles,
                                  .add = start > first},
                        in, out);
            }
        }
    }
    for (int64_t k = 0; k < pairs; k += LANES) {
        map_cube(collect_kernel, 6, 3, kernel_points + k, apart(pairs), sums + k, pairs);
    }
}

static void gradient_merge(const void *argument, float *sums) {
    const Convolution *job = argument;
    for (int64_t i = 0; i < 27 * job->in * job->out; i++) {
        job->kernel[i] += sums[i]; /* the next part overwrites them */
    }
}

ENTRY int kernel_gradient(const Convolution *job) {
    int64_t tiles = tile_count(job->grid);
    int64_t pairs = job->in * job->out;
    int64_t space = LINES * gradient_line_step(job) + 6 * gradient_point_step(job) + POINTS * apart(pairs);
    int64_t part = least(16 * MOST_TILES, most(MOST_TILES / 2, ceil_div(tiles, job->threads.count)));
    return run_parts(job->threads, job, (Parts){tiles, part, space, 27 * pairs, gradient_part, gradient_merge});
}
