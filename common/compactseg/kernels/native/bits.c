/* The sums of the bit codes' losses, and the walks through a tree. kernels/bits.py defines the results. */
#include "base.h"

#define PART 4096

/* Merging costs as much as a voxel for each class, so a part grows with their number. */
INLINE int64_t part_size(int64_t classes) {
    return most(PART, 2 * classes);
}

typedef struct {
    Threads threads;
    Rows logits;
    int64_t classes;
    const float *signs; /* (classes, padded bits): 1 or -1 for each bit, and 0 in the padding */
    const int64_t *own;
    const float *mask;
    double *sums;           /* forward: (classes, 2, padded bits) */
    const float *grad_sums; /* backward: the same shape */
    Rows grad_logits;
} BitSums;

static void bit_sums_part(const void *argument, int64_t first, int64_t stop, float *logits, float *sums) {
    const BitSums *job = argument;
    int64_t bits = padded(job->logits.width);
    for (; first < stop; first += 64) {
        int64_t count = least(64, stop - first);
        read_rows(job->logits, first, count, logits, bits, 1);
        for (int64_t t = 0; t < count; t++) {
            for (int64_t k = 0; k < bits; k += LANES) {
                int64_t own = job->own[first + t];
                int64_t at = 2 * own * bits + k;
                float mask = job->mask[first + t];
                Vec sign = AT(job->signs + own * bits + k);
                Vec z = keep(sign != 0, AT(logits + t * bits + k) * sign);
                Ints wrong = z < 0;
                Vec odds = exponential(pick(wrong, z, -z));
                Vec likelier = 1 / (1 + odds);
                Vec rarer = odds * likelier;
                if (job->grad_sums) {
                    Vec by_p = AT(job->grad_sums + at);
                    Vec by_log = AT(job->grad_sums + at + bits);
                    AT(logits + t * bits + k) =
                        mask * sign * (by_p * likelier * rarer + by_log * pick(wrong, likelier, rarer));
                } else {
                    AT(sums + at) += mask * pick(wrong, rarer, likelier);
                    AT(sums + at + bits) += mask * (keep(wrong, z) - log_one_plus(odds));
                }
            }
        }
        if (job->grad_sums) {
            write_rows(job->grad_logits, first, count, logits, bits);
        }
    }
}

static void bit_sums_merge(const void *argument, float *sums) {
    const BitSums *job = argument;
    drain(job->sums, sums, 2 * job->classes * padded(job->logits.width));
}

ENTRY int bit_sums(const BitSums *job) {
    int64_t bits = padded(job->logits.width);
    Parts parts = {job->logits.count, part_size(job->classes), 64 * bits, 0, bit_sums_part, NULL};
    if (job->sums) {
        parts.sums = 2 * job->classes * bits;
        parts.merge = bit_sums_merge;
    }
    return run_parts(job->threads, job, parts);
}

typedef struct {
    Threads threads;
    Rows rows;
    int64_t nodes;
    int64_t depth;
    const float *weight; /* (nodes, padded width) */
    const float *bias;   /* (nodes) */
} Tree;

INLINE float node_logit(const Tree *tree, int64_t node, const float *row) {
    int64_t width = padded(tree->rows.width);
    Vec sum = {0};
    for (int64_t k = 0; k < width; k += LANES) {
        sum += AT(row + k) * AT(tree->weight + node * width + k);
    }
    return sum_lanes(sum) + tree->bias[node];
}

typedef struct {
    Tree tree;
    const int64_t *paths; /* (classes, depth) */
    const int64_t *own;   /* (voxels) */
    float *logits;        /* (voxels, depth): the result, or in the backward pass its gradient */
    Rows grad_rows;
    double *grad_nodes; /* (nodes, padded width + 1) */
} Paths;

static void path_part(const void *argument, int64_t first, int64_t stop, float *row, float *sums) {
    const Paths *job = argument;
    const Tree tree = job->tree;
    for (int64_t voxel = first; voxel < stop; voxel++) {
        const int64_t *path = job->paths + job->own[voxel] * tree.depth;
        read_rows(tree.rows, voxel, 1, row, 0, 1);
        for (int64_t level = 0; level < tree.depth; level++) {
            job->logits[voxel * tree.depth + level] = node_logit(&tree, path[level], row);
        }
    }
}

ENTRY int path_forward(const Paths *job) {
    Rows rows = job->tree.rows;
    return run_parts(job->tree.threads, job, (Parts){rows.count, PART, padded(rows.width), 0, path_part, NULL});
}

static void path_backward_part(const void *argument, int64_t first, int64_t stop, float *row, float *sums) {
    const Paths *job = argument;
    const Tree tree = job->tree;
    int64_t width = padded(tree.rows.width);
    float *grad_row = row + width;
    float *bias_sums = sums + tree.nodes * width;
    for (int64_t voxel = first; voxel < stop; voxel++) {
        const int64_t *path = job->paths + job->own[voxel] * tree.depth;
        const float *grad = job->logits + voxel * tree.depth;
        read_rows(tree.rows, voxel, 1, row, 0, 1);
        for (int64_t k = 0; k < width; k += LANES) {
            Vec sum = {0};
            Vec x = AT(row + k);
            for (int64_t level = 0; level < tree.depth; level++) {
                sum += grad[level] * AT(tree.weight + path[level] * width + k);
                AT(sums + path[level] * width + k) += grad[level] * x;
            }
            AT(grad_row + k) = sum;
        }
        for (int64_t level = 0; level < tree.depth; level++) {
            bias_sums[path[level]] += grad[level];
        }
        write_rows(job->grad_rows, voxel, 1, grad_row, 0);
    }
}

static void path_merge(const void *argument, float *sums) {
    const Paths *job = argument;
    int64_t width = padded(job->tree.rows.width);
    int64_t nodes = job->tree.nodes;
    for (int64_t node = 0; node < nodes; node++) {
        drain(job->grad_nodes + node * (width + 1), sums + node * width, width);
        drain(job->grad_nodes + node * (width + 1) + width, sums + nodes * width + node, 1);
    }
}

ENTRY int path_backward(const Paths *job) {
    const Tree *tree = &job->tree;
    int64_t width = padded(tree->rows.width);
    int64_t sums = tree->nodes * (width + 1);
    Parts parts = {tree->rows.count, part_size(tree->nodes), 2 * width, sums, path_backward_part, path_merge};
    return run_parts(tree->threads, job, parts);
}

typedef struct {
    Tree tree;
    int64_t beam;
    int64_t *words;
} Descent;

typedef struct {
    int32_t node;
    float log_p;
} Step;

/* Put a step into a list that holds at most `beam` of them, the likeliest first. */
INLINE int64_t offer(Step *kept, int64_t count, int64_t beam, Step step) {
    if (count == beam && !(step.log_p > kept[count - 1].log_p)) {
        return count;
    }
    int64_t at = least(count, beam - 1);
    for (; at > 0 && step.log_p > kept[at - 1].log_p; at--) {
        kept[at] = kept[at - 1];
    }
    kept[at] = step;
    return least(count + 1, beam);
}

static int64_t likeliest_leaf(const Descent *job, const float *row, Step *steps, Step *next) {
    int64_t count = 1;
    steps[0] = (Step){0, 0};
    for (int64_t level = 0; level < job->tree.depth; level++) {
        int64_t found = 0;
        for (int64_t i = 0; i < count; i++) {
            float logit = node_logit(&job->tree, steps[i].node, row);
            float gap = fabsf(logit);
            float log_p = steps[i].log_p - log_one_plus(exponential(splat(-gap)))[0];
            found = offer(next, found, job->beam, (Step){2 * steps[i].node + 1 + (logit > 0), log_p});
            found = offer(next, found, job->beam, (Step){2 * steps[i].node + 2 - (logit > 0), log_p - gap});
        }
        Step *spare = steps;
        steps = next;
        next = spare;
        count = found;
    }
    return steps[0].node;
}

static void descend_part(const void *argument, int64_t first, int64_t stop, float *row, float *sums) {
    const Descent *job = argument;
    Step *steps = (Step *)(row + padded(job->tree.rows.width));
    for (int64_t voxel = first; voxel < stop; voxel++) {
        int64_t node = 0;
        float doubt = 0; /* an upper bound of the greedy path's -ln p */
        read_rows(job->tree.rows, voxel, 1, row, 0, 1);
        for (int64_t level = 0; level < job->tree.depth; level++) {
            float logit = node_logit(&job->tree, node, row);
            float gap = fabsf(logit);
            node = 2 * node + 1 + (logit > 0);
            doubt += 1 / (1 + gap * (1 + gap * (0.5f + gap / 6)));
        }
        /* A path with a probability above a half leads at every level, so any beam ends on it. */
        if (job->beam > 1 && doubt > 0.69f) {
            node = likeliest_leaf(job, row, steps, steps + job->beam);
        }
        job->words[voxel] = node - job->tree.nodes;
    }
}

ENTRY int descend(const Descent *job) {
    int64_t space = padded(job->tree.rows.width) + 4 * job->beam;
    return run_parts(job->tree.threads, job, (Parts){job->tree.rows.count, PART / 4, space, 0, descend_part, NULL});
}
