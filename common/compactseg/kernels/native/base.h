/* What the CPU kernels share: vectors, a small matrix product, strided rows and threads.
 *
 * These files are compiled once for each instruction set, and kernels/native_library.py picks one at run time.
 * Every entry point takes one struct whose fields are all 64 bits wide, and returns 0, or 1 if memory ran out.
 */
#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#if defined(__AVX2__)
#include <immintrin.h>
#elif defined(__aarch64__)
#include <arm_neon.h>
#endif

#ifndef LANES
#if defined(__AVX512F__)
#define LANES 16
#elif defined(__AVX2__)
#define LANES 8
#else
#define LANES 4
#endif
#endif

/* AVX-512 and NEON have 32 vector registers, and the others 16. */
#if LANES == 16 || defined(__aarch64__)
#define REGISTERS 32
#else
#define REGISTERS 16
#endif

#if defined(_WIN32)
#define ENTRY __declspec(dllexport)
#else
#define ENTRY __attribute__((visibility("default")))
#endif

#define INLINE static inline __attribute__((always_inline))
#ifndef HINT /* the tests' own builds define it as nothing, and so compile several times faster */
#define HINT(text) _Pragma(text)
#endif
#define UNROLL HINT("GCC unroll 16")
#define UNROLL_BY_4 HINT("GCC unroll 4")
#define UNROLL_BY_8 HINT("GCC unroll 8")
#define LOG2_E 1.44269504f

typedef float Vec __attribute__((vector_size(4 * LANES), aligned(4), may_alias));
typedef int32_t Ints __attribute__((vector_size(4 * LANES), aligned(4), may_alias));
typedef uint32_t Bits __attribute__((vector_size(4 * LANES)));
#define AT(pointer) (*(Vec *)(pointer))

INLINE int64_t least(int64_t a, int64_t b) {
    return a < b ? a : b;
}

INLINE int64_t most(int64_t a, int64_t b) {
    return a > b ? a : b;
}

INLINE int64_t ceil_div(int64_t a, int64_t b) {
    return (a + b - 1) / b;
}

INLINE int64_t padded(int64_t count) {
    return ceil_div(count, LANES) * LANES;
}

INLINE Vec splat(float x) {
    return x - (Vec){0};
}

INLINE Vec keep(Ints mask, Vec x) {
    return (Vec)(mask & (Ints)x);
}

INLINE Vec pick(Ints mask, Vec yes, Vec no) {
    return (Vec)((mask & (Ints)yes) | (~mask & (Ints)no));
}

/* `larger` passes on a NaN in its second argument. */
#if defined(__AVX512F__) && LANES == 16
INLINE Vec larger(Vec a, Vec b) {
    return _mm512_max_ps(a, b);
}

INLINE int any(Ints mask) {
    return _mm512_test_epi32_mask((__m512i)mask, (__m512i)mask);
}

INLINE float sum_lanes(Vec x) {
    return _mm512_reduce_add_ps(x);
}
#elif defined(__AVX2__) && LANES == 8
INLINE Vec larger(Vec a, Vec b) {
    return _mm256_max_ps(a, b);
}

INLINE int any(Ints mask) {
    return _mm256_movemask_ps((__m256)mask);
}

INLINE float sum_lanes(Vec x) {
    __m128 half = _mm256_castps256_ps128(x) + _mm256_extractf128_ps(x, 1);
    half += _mm_movehl_ps(half, half);
    return half[0] + half[1];
}
#elif defined(__aarch64__) && LANES == 4
INLINE Vec larger(Vec a, Vec b) {
    return (Vec)vmaxq_f32((float32x4_t)a, (float32x4_t)b);
}

INLINE int any(Ints mask) {
    return vmaxvq_u32((uint32x4_t)mask) != 0;
}

INLINE float sum_lanes(Vec x) {
    return vaddvq_f32((float32x4_t)x);
}
#else
INLINE Vec larger(Vec a, Vec b) {
    return pick(a > b, a, b);
}

INLINE int any(Ints mask) {
    int found = 0;
    for (int64_t i = 0; i < LANES; i++) {
        found |= mask[i];
    }
    return found;
}

INLINE float sum_lanes(Vec x) {
    float sum = 0;
    for (int64_t i = 0; i < LANES; i++) {
        sum += x[i];
    }
    return sum;
}
#endif

/* Write past the caches, which saves reading the old line. The vector must be a whole cache line, and so aligned. */
#if defined(__AVX512F__) && LANES == 16
#define WRITE_THROUGH(pointer, vector) _mm512_stream_ps(pointer, vector)
#define FINISH_WRITES() _mm_sfence()
#else
#define WRITE_THROUGH(pointer, vector) (AT(pointer) = (vector))
#define FINISH_WRITES() (void)0
#endif

/* Pins the order of a loop's steps. With only 16 registers, a compiler's own order spills sums to memory. */
#if defined(__AVX2__) && LANES == 8
#define IN_REGISTER(vector) __asm__ volatile("" : "+x"(vector) : : "memory")
#else
#define IN_REGISTER(vector) (void)0
#endif

/* Replace x <= 0 by e^x, within 3e-7: a polynomial for the fraction of x / ln 2, whose whole part joins the exponent.
 *
 * Each step goes over all the vectors, so that their latencies overlap. The floor keeps slow denormal numbers away.
 */
INLINE void exponentials(Vec *x, const int count) {
    const float rounder = 12582912.0f; /* adding it leaves the nearest whole number in the lowest bits */
    const float terms[] = {9.67151299e-3f, 5.55073358e-2f, 0.240222421f, 0.693146978f, 1};
    Vec whole[6];
    Vec fraction[6];
    UNROLL
    for (int64_t i = 0; i < count; i++) {
        x[i] = larger(splat(-44), x[i]);
        whole[i] = x[i] * LOG2_E + rounder;
    }
    UNROLL
    for (int64_t i = 0; i < count; i++) {
        fraction[i] = x[i] * LOG2_E - (whole[i] - rounder);
        x[i] = splat(1.32647273e-3f);
    }
    UNROLL
    for (int64_t k = 0; k < 5; k++) {
        UNROLL
        for (int64_t i = 0; i < count; i++) {
            x[i] = x[i] * fraction[i] + terms[k];
            IN_REGISTER(x[i]);
        }
    }
    UNROLL
    for (int64_t i = 0; i < count; i++) {
        x[i] = (Vec)((Bits)x[i] + ((Bits)whole[i] << 23));
    }
}

INLINE Vec exponential(Vec x) {
    exponentials(&x, 1);
    return x;
}

/* ln(1 + x) for x from 0 to 1, by the series of 2 artanh(x / (2 + x)). */
INLINE Vec log_one_plus(Vec x) {
    Vec s = x / (2.0f + x);
    Vec q = s * s;
    return s * (2.0f + q * (2.0f / 3 + q * (2.0f / 5 + q * (2.0f / 7 + q * (2.0f / 9 + q * (2.0f / 11 + q / 6))))));
}

/* c[i][j] = start + the sum over k of a[i * a_row + k * a_step] * b[k][j], for whole vectors of columns j. */
typedef struct {
    const float *a;
    int64_t a_row;
    int64_t a_step;
    const float *b;
    int64_t b_row;
    float *c;
    int64_t c_row;
    int64_t depth;
    const float *bias; /* if given, row i starts from bias[i] */
    int add;           /* if set, it starts from what c holds */
    int narrow;        /* if set, a block has at most two vectors, which is faster for few rows of b */
} Product;

INLINE void product_block(Product p, int64_t row, int64_t column, const int rows, const int vectors) {
    Vec sums[12][4];
    const float *a = p.a + row * p.a_row;
    const float *b = p.b + column;
    float *c = p.c + row * p.c_row + column;
    UNROLL
    for (int64_t i = 0; i < rows; i++) {
        UNROLL
        for (int64_t j = 0; j < vectors; j++) {
            sums[i][j] = p.add ? AT(c + i * p.c_row + j * LANES) : splat(p.bias ? p.bias[row + i] : 0);
        }
    }
    UNROLL_BY_4
    for (int64_t k = p.depth; k > 0; k--) {
        Vec right[4];
        UNROLL
        for (int64_t j = 0; j < vectors; j++) {
            right[j] = AT(b + j * LANES);
        }
        UNROLL
        for (int64_t i = 0; i < rows; i++) {
            Vec left = splat(a[i * p.a_row]);
            UNROLL
            for (int64_t j = 0; j < vectors; j++) {
                sums[i][j] += left * right[j];
            }
            UNROLL
            for (int64_t j = 0; j < vectors; j++) {
                IN_REGISTER(sums[i][j]);
            }
        }
        a += p.a_step;
        b += p.b_row;
    }
    UNROLL
    for (int64_t i = 0; i < rows; i++) {
        UNROLL
        for (int64_t j = 0; j < vectors; j++) {
            AT(c + i * p.c_row + j * LANES) = sums[i][j];
        }
    }
}

INLINE void product_rows(Product p, int64_t row, const int rows, int64_t columns) {
    int64_t column = 0;
    const int wide = REGISTERS == 32 && !p.narrow;
    for (; wide && column + 4 * LANES <= columns; column += 4 * LANES) {
        product_block(p, row, column, rows, 4);
    }
    for (; column + 2 * LANES <= columns; column += 2 * LANES) {
        product_block(p, row, column, rows, 2);
    }
    if (column < columns) {
        product_block(p, row, column, rows, 1);
    }
}

INLINE void product(Product p, int64_t rows, int64_t columns) {
    int64_t row = 0;
    for (; REGISTERS == 32 && columns == LANES && row + 12 <= rows;
         row += 12) { /* six sums would wait for each other */
        product_block(p, row, 0, 12, 1);
    }
    for (; row + 6 <= rows && row + 8 != rows; row += 6) {
        product_rows(p, row, 6, columns);
    }
    for (; row + 4 <= rows; row += 4) {
        product_rows(p, row, 4, columns);
    }
    for (; row < rows; row++) {
        product_rows(p, row, 1, columns);
    }
}

/* A matrix (count, width) with any strides, in fp32 or bf16. */
typedef struct {
    void *data;
    int64_t count;
    int64_t width;
    int64_t row_stride;
    int64_t stride;
    int64_t is_bfloat16;
} Rows;

/* Copy `count` rows from `first` on into out[row * row_step + column * step]. */
INLINE void read_rows(Rows rows, int64_t first, int64_t count, float *out, int64_t row_step, int64_t step) {
    for (int64_t i = 0; i < count; i++) {
        int64_t at = (first + i) * rows.row_stride;
        int64_t k = 0;
        float *to = out + i * row_step;
        if (rows.is_bfloat16) {
            for (; k < rows.width; k++) {
                uint32_t bits = (uint32_t)((const uint16_t *)rows.data)[at + k * rows.stride] << 16;
                memcpy(to + k * step, &bits, 4);
            }
            continue;
        }
        const float *from = (const float *)rows.data + at;
        if (step == 1 && rows.stride == 1) {
            for (; k + LANES <= rows.width; k += LANES) {
                AT(to + k) = AT(from + k);
            }
        }
        UNROLL_BY_8
        for (; k < rows.width; k++) {
            to[k * step] = from[k * rows.stride];
        }
    }
}

INLINE void write_rows(Rows rows, int64_t first, int64_t count, const float *in, int64_t row_step) {
    for (int64_t i = 0; i < count; i++) {
        int64_t at = (first + i) * rows.row_stride;
        int64_t k = 0;
        const float *from = in + i * row_step;
        if (rows.is_bfloat16) {
            for (; k < rows.width; k++) {
                uint32_t bits;
                memcpy(&bits, from + k, 4);
                bits =
                    __builtin_isnan(from[k]) ? 0x7fc00000 : bits + 0x7fff + (bits >> 16 & 1); /* to the nearest even */
                ((uint16_t *)rows.data)[at + k * rows.stride] = bits >> 16;
            }
            continue;
        }
        float *to = (float *)rows.data + at;
        if (rows.stride == 1) {
            for (; k + LANES <= rows.width; k += LANES) {
                AT(to + k) = AT(from + k);
            }
        }
        for (; k < rows.width; k++) {
            to[k * rows.stride] = from[k];
        }
    }
}

/* How many threads to use, and OpenMP's entry point if torch has loaded one: its idle threads would spin beside ours.
 */
typedef struct {
    int64_t count;
#if defined(_WIN32)
    void (*openmp)(int is_parallel, int argument_count, void (*)(void *), ...); /* _vcomp_fork */
#else
    void (*openmp)(void (*)(void *), void *argument, unsigned count, unsigned flags); /* GOMP_parallel */
#endif
} Threads;

/* Items 0 to `items`, cut into parts of `part_size`. Each part is worked by whichever thread is free.
 *
 * A thread has `space` floats of its own, and a part has `sums` floats; both start as zeros. `merge` adds a part's sums
 * to the result and clears them. Merges run one at a time and in the order of the parts, so scheduling changes nothing.
 */
typedef struct {
    int64_t items;
    int64_t part_size;
    int64_t space;
    int64_t sums;
    void (*work)(const void *job, int64_t first, int64_t stop, float *space, float *sums);
    void (*merge)(const void *job, float *sums);
} Parts;

int run_parts(Threads threads, const void *job, Parts parts);

/* The usual merge: add a part's sums to 64-bit totals, and clear them. */
INLINE void drain(double *totals, float *sums, int64_t count) {
    for (int64_t i = 0; i < count; i++) {
        totals[i] += sums[i];
        sums[i] = 0;
    }
}
