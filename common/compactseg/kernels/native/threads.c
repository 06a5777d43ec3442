/* Sharing work between threads, and how wide this build is. */
#include "base.h"

#include <pthread.h>
#include <sched.h>
#include <stdatomic.h>

ENTRY int lanes(void) {
    return LANES;
}

typedef struct {
    const void *job;
    Parts parts;
    int64_t count;
    int64_t slots;
    float *sums;       /* a ring of slots, so that a thread can go on while earlier parts are unfinished */
    int64_t *finished; /* for each slot, 1 + the last part that was finished in it */
    pthread_mutex_t merging;
    _Atomic int64_t taken;
    _Atomic int64_t merged;
} Queue;

INLINE void *zeros(int64_t floats) {
    return calloc(floats * sizeof(float) + 64, 1);
}

INLINE float *aligned(void *memory) {
    return (float *)((char *)memory + (-(uintptr_t)memory & 63));
}

INLINE float *sums_of(Queue *queue, int64_t part) {
    return queue->sums + part % queue->slots * padded(queue->parts.sums);
}

static void merge_in_order(Queue *queue, int64_t part) {
    pthread_mutex_lock(&queue->merging);
    queue->finished[part % queue->slots] = part + 1;
    int64_t next = queue->merged;
    while (queue->finished[next % queue->slots] == next + 1) {
        queue->parts.merge(queue->job, sums_of(queue, next));
        next++;
        queue->merged = next;
    }
    pthread_mutex_unlock(&queue->merging);
}

static void serve(void *argument) {
    Queue *queue = argument;
    Parts parts = queue->parts;
    void *space = zeros(parts.space);
    if (!space) {
        return; /* its parts are left to the others, and `run_parts` fails if there are none */
    }
    for (int64_t part = queue->taken++; part < queue->count; part = queue->taken++) {
        int64_t first = part * parts.part_size;
        while (parts.merge && part - queue->merged >= queue->slots) {
            sched_yield();
        }
        parts.work(queue->job, first, least(first + parts.part_size, parts.items), aligned(space),
                   sums_of(queue, part));
        if (parts.merge) {
            merge_in_order(queue, part);
        } else {
            queue->merged++;
        }
    }
    free(space);
}

static void *serve_in_thread(void *queue) {
    serve(queue);
    return NULL;
}

int run_parts(Threads threads, const void *job, Parts parts) {
    int64_t count = ceil_div(parts.items, parts.part_size);
    int64_t wanted = most(least(threads.count, count), 1);
    int64_t started = 0;
    int64_t slots = least(2 * wanted - 1 + (wanted > 1), most(count, 1));
    int64_t finished[slots];
    void *sums = zeros(slots * padded(parts.sums));
    if (!sums) {
        return 1;
    }
    memset(finished, 0, sizeof finished);
    Queue queue = {job, parts, count, slots, aligned(sums), finished, PTHREAD_MUTEX_INITIALIZER, 0, 0};
    if (wanted > 1 && threads.openmp) {
#if defined(_WIN32)
        threads.openmp(1, 1, serve, &queue);
#else
        threads.openmp(serve, &queue, threads.count, 0);
#endif
    } else {
        pthread_t others[wanted];
        while (started + 1 < wanted && !pthread_create(&others[started], NULL, serve_in_thread, &queue)) {
            started++;
        }
        serve(&queue);
        for (int64_t i = 0; i < started; i++) {
            pthread_join(others[i], NULL);
        }
    }
    free(sums);
    return queue.merged != count;
}
