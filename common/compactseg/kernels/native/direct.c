/* The convolutions that Winograd's algorithm doesn't take, and upsampling, each as one product for a row of voxels.
 *
 * There is one channels-last fp32 sample, and the output's channels fill whole vectors.
 */
#include "activation.h"

typedef struct {
    Threads threads;
    Input input;
    int64_t size[3];
    int64_t out_size[3];
    int64_t out;
    int64_t extent[3]; /* the kernel's */
    int64_t stride[3];
    int64_t padding[3]; /* before the first voxel. Beyond the last one, the output's size decides */
    float *kernel;      /* (x, z, y, in, out); `direct_kernel_gradient` adds the gradient to it */
    float *output;      /* for `direct_kernel_gradient`, the output's gradient */
    double *moments;    /* (2, out): if given, the sums of the output and of its square are added to it */
} Direct;

/* What the kernel covers at one x. */
INLINE int64_t column_size(const Direct *job) {
    return job->extent[0] * job->extent[1] * job->input.channels;
}

INLINE int64_t columns_space(const Direct *job) {
    return (job->padding[2] + job->size[2] + job->extent[2]) * column_size(job);
}

/* Interleave the input rows of one output row, so that all that a voxel needs lies in one piece. */
INLINE void gather_columns(const Direct *job, int64_t row, float *columns) {
    int64_t channels = job->input.channels;
    int64_t step = column_size(job);
    float *to = columns + job->padding[2] * step;
    for (int64_t i = 0; i < job->extent[0]; i++) {
        for (int64_t j = 0; j < job->extent[1]; j++, to += channels) {
            int64_t z = row / job->out_size[1] * job->stride[0] - job->padding[0] + i;
            int64_t y = row % job->out_size[1] * job->stride[1] - job->padding[1] + j;
            if (z >= 0 && z < job->size[0] && y >= 0 && y < job->size[1]) {
                const float *from = job->input.values + (z * job->size[1] + y) * job->size[2] * channels;
                copy_activated(job->input, from, job->size[2], to, step);
            } else {
                for (int64_t x = 0; x < job->size[2]; x++) {
                    memset(to + x * step, 0, channels * sizeof(float));
                }
            }
        }
    }
}

static void direct_part(const void *argument, int64_t first, int64_t stop, float *columns, float *sums) {
    const Direct *job = argument;
    int64_t width = job->out_size[2];
    int64_t out = job->out;
    int64_t depth = job->extent[2] * column_size(job);
    int64_t piece = most(48, 4608 / out); /* so many of the kernel's rows stay in the nearest cache */
    for (int64_t row = first; row < stop; row++) {
        float *result = job->output + row * width * out;
        gather_columns(job, row, columns);
        for (int64_t done = 0; done < depth; done += piece) {
            product((Product){.a = columns + done,
                              .a_row = job->stride[2] * column_size(job),
                              .a_step = 1,
                              .b = job->kernel + done * out,
                              .b_row = out,
                              .c = result,
                              .c_row = out,
                              .depth = least(piece, depth - done),
                              .add = done > 0},
                    width, out);
        }
        for (int64_t k = 0; job->moments && k < out; k += LANES) {
            Moments moments = {AT(result + k), {0}, {0}};
            for (int64_t x = 0; x < width; x++) {
                add_value(&moments, AT(result + x * out + k));
            }
            add_moments(sums, out, k, moments, width);
        }
    }
}

static void direct_merge(const void *argument, float *sums) {
    const Direct *job = argument;
    drain_moments(job->moments, job->moments + job->out, sums, job->out);
}

ENTRY int direct_convolution(const Direct *job) {
    int64_t rows = job->out_size[0] * job->out_size[1];
    Parts parts = {rows,
                   least(16, ceil_div(rows, 4 * job->threads.count)),
                   columns_space(job),
                   4 * job->out,
                   direct_part,
                   job->moments ? direct_merge : NULL};
    return run_parts(job->threads, job, parts);
}

INLINE int64_t kernel_size(const Direct *job) {
    return job->extent[2] * column_size(job) * job->out;
}

static void direct_gradient_part(const void *argument, int64_t first, int64_t stop, float *columns, float *sums) {
    const Direct *job = argument;
    int64_t width = job->out_size[2];
    for (int64_t row = first; row < stop; row++) {
        gather_columns(job, row, columns);
        product((Product){.a = columns,
                          .a_row = 1,
                          .a_step = job->stride[2] * column_size(job),
                          .b = job->output + row * width * job->out,
                          .b_row = job->out,
                          .c = sums,
                          .c_row = job->out,
                          .depth = width,
                          .add = row > first},
                job->extent[2] * column_size(job), job->out);
    }
}

static void direct_gradient_merge(const void *argument, float *sums) {
    const Direct *job = argument;
    for (int64_t i = 0; i < kernel_size(job); i++) {
        job->kernel[i] += sums[i]; /* the next part overwrites them */
    }
}

ENTRY int direct_kernel_gradient(const Direct *job) {
    int64_t rows = job->out_size[0] * job->out_size[1];
    Parts parts = {rows, 32, columns_space(job), kernel_size(job), direct_gradient_part, direct_gradient_merge};
    return run_parts(job->threads, job, parts);
}

/* A transposed convolution whose kernel is as large as its stride. */
typedef struct {
    Threads threads;
    Input input;
    int64_t size[3];
    int64_t out;
    int64_t stride[3];
    const float *kernel; /* (z, y, in + 1, x, out), with the bias as the weight of one more channel */
    float *output;
} Upsampling;

static void upsampling_part(const void *argument, int64_t first, int64_t stop, float *voxels, float *sums) {
    const Upsampling *job = argument;
    int64_t width = job->size[2];
    int64_t in = job->input.channels;
    int64_t block = job->stride[2] * job->out;
    for (int64_t x = 0; x < width; x++) {
        voxels[x * (in + 1) + in] = 1;
    }
    for (int64_t row = first; row < stop; row++) {
        copy_activated(job->input, job->input.values + row * width * in, width, voxels, in + 1);
        for (int64_t offset = 0; offset < job->stride[0] * job->stride[1]; offset++) {
            int64_t z = row / job->size[1] * job->stride[0] + offset / job->stride[1];
            int64_t y = row % job->size[1] * job->stride[1] + offset % job->stride[1];
            product((Product){.a = voxels,
                              .a_row = in + 1,
                              .a_step = 1,
                              .b = job->kernel + offset * (in + 1) * block,
                              .b_row = block,
                              .c = job->output + (z * job->size[1] * job->stride[1] + y) * width * block,
                              .c_row = block,
                              .depth = in + 1},
                    width, block);
        }
    }
}

ENTRY int upsample(const Upsampling *job) {
    int64_t space = job->size[2] * (job->input.channels + 1);
    return run_parts(job->threads, job, (Parts){job->size[0] * job->size[1], 8, space, 0, upsampling_part, NULL});
}
