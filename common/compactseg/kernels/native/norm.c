/* Instance normalisation fused with a leaky ReLU, for one channels-last sample whose channels fill whole vectors. */
#include "base.h"

#define PART 1024

typedef struct {
    Threads threads;
    int64_t voxels;
    int64_t channels;
    const float *input;
    const float *grad;  /* the output's gradient, in the backward pass only */
    const float *terms; /* (6, channels): see `Terms` */
    float *output;
    double *sums; /* (2, channels) */
} Norm;

/* y = leaky_relu((x - centre) * scale + bias), and dL/dx = g * scale + (x - centre) * by_input + constant. */
typedef struct {
    Vec centre;
    Vec scale;
    Vec bias;
    Vec slope;
    Vec by_input;
    Vec constant;
} Terms;

INLINE Terms terms_at(const Norm *job, int64_t k) {
    const float *t = job->terms + k;
    int64_t n = job->channels;
    return (Terms){AT(t), AT(t + n), AT(t + 2 * n), AT(t + 3 * n), AT(t + 4 * n), AT(t + 5 * n)};
}

/* With d = x - centre: the sums of d and d^2, or backward of g and g d, where g is the gradient before the ReLU. */
static void norm_part(const void *argument, int64_t first, int64_t stop, float *space, float *sums) {
    const Norm job = *(const Norm *)argument;
    for (; first < stop; first += 64) {
        for (int64_t k = 0; k < job.channels; k += LANES) {
            Terms t = terms_at(&job, k);
            Vec sum = {0};
            Vec products = {0};
            for (int64_t at = first * job.channels + k; at < least(first + 64, stop) * job.channels;
                 at += job.channels) {
                Vec d = AT(job.input + at) - t.centre;
                Vec y = d * t.scale + t.bias;
                Vec value = y;
                if (job.grad) {
                    value = AT(job.grad + at);
                }
                value = pick(y > 0, value, value * t.slope);
                if (job.output) {
                    if (job.grad) {
                        value = value * t.scale + d * t.by_input + t.constant;
                    }
                    AT(job.output + at) = value;
                } else {
                    if (!job.grad) {
                        value = d;
                    }
                    sum += value;
                    products += value * d;
                }
            }
            if (!job.output) {
                AT(sums + k) += sum;
                AT(sums + job.channels + k) += products;
            }
        }
    }
}

static void norm_merge(const void *argument, float *sums) {
    const Norm *job = argument;
    drain(job->sums, sums, 2 * job->channels);
}

/* Writes the output if there is one, and else the sums. */
ENTRY int normalise(const Norm *job) {
    Parts parts = {job->voxels, PART, 0, 2 * job->channels, norm_part, job->output ? NULL : norm_merge};
    return run_parts(job->threads, job, parts);
}
