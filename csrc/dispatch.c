/* Which instruction sets the processor and the operating system support. */
#include "primitives.h"

extern const fb_primitives fb_scalar, fb_avx2, fb_avx512, fb_neon;

#if defined(_MSC_VER) && defined(_M_X64)
#include <intrin.h>
static int supports(int feature_bits, unsigned saved_registers) {
    const int fma_and_xsave = 1 << 12 | 1 << 27;
    int basic[4], extended[4];
    __cpuid(basic, 1);
    __cpuidex(extended, 7, 0);
    return (basic[2] & fma_and_xsave) == fma_and_xsave && (extended[1] & feature_bits) == feature_bits &&
           (_xgetbv(0) & saved_registers) == saved_registers;
}
#define HAS_AVX512 supports(1 << 16, 0xe6)
#define HAS_AVX2 supports(1 << 5, 0x6)
#elif defined(__x86_64__)
#define HAS_AVX512 __builtin_cpu_supports("avx512f")
#define HAS_AVX2 (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
#endif

const fb_primitives *fb_available(int rank) {
    const fb_primitives *found[3];
    int count = 0;
#ifdef HAS_AVX2
    if (HAS_AVX512) found[count++] = &fb_avx512;
    if (HAS_AVX2) found[count++] = &fb_avx2;
#elif defined(__aarch64__) || defined(_M_ARM64)
    found[count++] = &fb_neon;
#endif
    found[count++] = &fb_scalar;
    return rank < count ? found[rank] : NULL;
}
