/* Scratch memory, interruption and the loop over markets. The same for every instruction set. */
#ifndef FB_RUNTIME_H
#define FB_RUNTIME_H

#include <setjmp.h>
#include <stddef.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>
#ifdef __linux__
#include <sys/mman.h>
#endif

enum { FB_FINISHED = 0, FB_INTERRUPTED = 1, FB_OUT_OF_MEMORY = 2 };

typedef struct fb_chunk {
    struct fb_chunk *next;
    size_t size, used;
} fb_chunk;

typedef struct {
    fb_chunk *chunk;
    size_t used;
} fb_mark;

/* One thread's scratch stack. Code that runs on a worker owns nothing else, so a stop may jump straight out of it. */
typedef struct fb_worker {
    fb_chunk first, *current;
    int threads; /* for the blocks of agents within one cell */
    int64_t unpolled_work;
    void (*look)(struct fb_worker *); /* for an interrupt, which it notes in `outcome` */
    int (*interrupted)(void);         /* set on the calling thread only */
    double next_poll;
    volatile int *outcome;
    jmp_buf escape;
} fb_worker;

typedef void (*fb_task)(fb_worker *worker, void *context, int64_t index);
typedef int (*fb_interrupt_check)(void);

/* Run task for 0 <= index < count: on `threads` threads, or in turn with the threads left to the kernels within. */
int fb_run(fb_task task, void *context, int64_t count, int threads, int within, fb_interrupt_check interrupted);
int fb_has_openmp(void);
/* OpenMP's own default for the calling thread, and its count of the process's cores. One without OpenMP. */
int fb_openmp_threads(void);
int fb_openmp_processors(void);

/* x86 takes a hundred times longer over subnormal numbers, which the poorest agents' exponentials reach. Solvers flush
 * them to zero: beside an observed share they are nothing. fb_run restores the caller's mode. */
#if defined(__x86_64__) || defined(_M_X64)
#include <xmmintrin.h>
static inline unsigned fb_float_mode(void) { return _mm_getcsr(); }
static inline void fb_set_float_mode(unsigned mode) { _mm_setcsr(mode); }
static inline void fb_flush_subnormals(void) { _mm_setcsr(_mm_getcsr() | 0x8040); }
static inline void fb_keep_subnormals(void) { _mm_setcsr(_mm_getcsr() & ~0x8040u); }
#else
static inline unsigned fb_float_mode(void) { return 0; }
static inline void fb_set_float_mode(unsigned mode) { (void)mode; }
static inline void fb_flush_subnormals(void) {}
static inline void fb_keep_subnormals(void) {}
#endif

#ifdef __SANITIZE_ADDRESS__
#define FB_SEPARATE_CHUNKS 1 /* so that the sanitizer sees the end of every array */
#else
#define FB_SEPARATE_CHUNKS 0
#endif

static inline void fb_free_chunks(fb_chunk *chunk) {
    while (chunk) {
        fb_chunk *next = chunk->next;
        free(chunk);
        chunk = next;
    }
}

/* In small pages, a large market spends a third of its time on faults, and threads queue for them. Only the huge pages
 * that lie within the allocation are asked for: aligning it to them would fragment the heap. */
static inline void *fb_allocate(size_t bytes) {
    void *memory = malloc(bytes);
#ifdef MADV_HUGEPAGE
    const uintptr_t page = (uintptr_t)2 << 20, begin = ((uintptr_t)memory + page - 1) / page * page;
    const uintptr_t end = ((uintptr_t)memory + bytes) / page * page;
    if (memory && bytes >= 2 * page) madvise((void *)begin, end - begin, MADV_HUGEPAGE); /* a refusal only costs time */
#endif
    return memory;
}

static inline void fb_grow(fb_worker *worker, size_t bytes) {
    fb_chunk *last = worker->current;
    if (FB_SEPARATE_CHUNKS || !last->next || last->next->size < bytes) {
        size_t size = FB_SEPARATE_CHUNKS || bytes > (1 << 19) ? bytes : (1 << 19);
        fb_chunk *chunk = bytes < SIZE_MAX / 2 ? (fb_chunk *)fb_allocate(sizeof(fb_chunk) + 64 + size) : NULL;
        if (!chunk) {
            *worker->outcome = FB_OUT_OF_MEMORY;
            longjmp(worker->escape, 1);
        }
        fb_free_chunks(last->next);
        chunk->next = NULL;
        chunk->size = size;
        last->next = chunk;
    }
    worker->current = last->next;
    worker->current->used = 0;
}

/* Scratch aligned to a cache line, valid until an earlier mark is released. */
static inline void *fb_take(fb_worker *worker, size_t bytes) {
    bytes = (bytes + 63) & ~(size_t)63;
    if (FB_SEPARATE_CHUNKS || worker->current->size - worker->current->used < bytes) fb_grow(worker, bytes);
    uintptr_t start = ((uintptr_t)(worker->current + 1) + 63) & ~(uintptr_t)63;
    void *memory = (void *)(start + worker->current->used);
    worker->current->used += bytes;
    return memory;
}

static inline double *fb_doubles(fb_worker *worker, int64_t count) {
    return (double *)fb_take(worker, (size_t)count * sizeof(double));
}

static inline double *fb_zeros(fb_worker *worker, int64_t count) {
    return (double *)memset(fb_doubles(worker, count), 0, (size_t)count * sizeof(double));
}

static inline int64_t *fb_integers(fb_worker *worker, int64_t count) {
    return (int64_t *)fb_take(worker, (size_t)count * sizeof(int64_t));
}

static inline fb_mark fb_set_mark(fb_worker *worker) {
    fb_mark mark = {worker->current, worker->current->used};
    return mark;
}

static inline void fb_release(fb_worker *worker, fb_mark mark) {
    worker->current = mark.chunk;
    worker->current->used = mark.used;
}

/* Ask memory for some numbers that will soon be read. */
static inline void fb_prefetch(const double *numbers, int64_t count) {
#if defined(__GNUC__)
    for (int64_t k = 0; k < count + 7; k += 8) __builtin_prefetch(numbers + k, 0, 2);
#else
    (void)numbers, (void)count;
#endif
}

/* Count work done, and look for a stop about every millisecond. Never call this inside a parallel region of a cell. */
static inline void fb_spend(fb_worker *worker, int64_t work) {
    worker->unpolled_work += work + 256;
    if (worker->unpolled_work <= (1 << 21)) return;
    worker->unpolled_work = 0;
    worker->look(worker);
    if (*worker->outcome) longjmp(worker->escape, 1);
}

#endif
