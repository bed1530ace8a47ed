#include "kernels.h"

#ifdef GF_HAVE_AVX2
#include <immintrin.h>

#define AVX2 __attribute__((target("avx2")))

AVX2 static inline __m256i load32(const uint8_t *bytes)
{
    return _mm256_loadu_si256((const __m256i *)bytes);
}

AVX2 static inline __m128i load16(const uint8_t *bytes)
{
    return _mm_loadu_si128((const __m128i *)bytes);
}

AVX2 static inline __m128i load8(const uint8_t *bytes)
{
    return _mm_loadl_epi64((const __m128i *)bytes);
}

AVX2 static inline __m256i scale32(__m256i bytes, __m256i low, __m256i high)
{
    __m256i nibble = _mm256_set1_epi8(0x0f);
    __m256i lows = _mm256_and_si256(bytes, nibble);
    __m256i highs = _mm256_and_si256(_mm256_srli_epi64(bytes, 4), nibble);
    return _mm256_xor_si256(_mm256_shuffle_epi8(low, lows), _mm256_shuffle_epi8(high, highs));
}

AVX2 static inline __m128i scale16(__m128i bytes, __m128i low, __m128i high)
{
    __m128i nibble = _mm_set1_epi8(0x0f);
    __m128i lows = _mm_and_si128(bytes, nibble);
    __m128i highs = _mm_and_si128(_mm_srli_epi64(bytes, 4), nibble);
    return _mm_xor_si128(_mm_shuffle_epi8(low, lows), _mm_shuffle_epi8(high, highs));
}

/* The last vector may overlap the one before it. It is computed first and stored last, so the
   bytes that they share are written twice with the same value. */
AVX2 void gf_add_scaled_avx2(uint8_t *target, const uint8_t *source, uint8_t weight, size_t length)
{
    __m128i low = load16(gf_nibble_products[weight]);
    __m128i high = load16(gf_nibble_products[weight] + 16);
    if (length >= 32) {
        __m256i lows = _mm256_broadcastsi128_si256(low);
        __m256i highs = _mm256_broadcastsi128_si256(high);
        size_t last = length - 32;
        __m256i tail = scale32(load32(source + last), lows, highs);
        tail = _mm256_xor_si256(tail, load32(target + last));
        for (size_t at = 0; at < last; at += 32) {
            __m256i sum = scale32(load32(source + at), lows, highs);
            sum = _mm256_xor_si256(sum, load32(target + at));
            _mm256_storeu_si256((__m256i *)(target + at), sum);
        }
        _mm256_storeu_si256((__m256i *)(target + last), tail);
    } else if (length >= 16) {
        size_t last = length - 16;
        __m128i head = _mm_xor_si128(scale16(load16(source), low, high), load16(target));
        __m128i tail = scale16(load16(source + last), low, high);
        tail = _mm_xor_si128(tail, load16(target + last));
        _mm_storeu_si128((__m128i *)target, head);
        _mm_storeu_si128((__m128i *)(target + last), tail);
    } else if (length >= 8) {
        size_t last = length - 8;
        __m128i both = scale16(_mm_unpacklo_epi64(load8(source), load8(source + last)), low, high);
        both = _mm_xor_si128(both, _mm_unpacklo_epi64(load8(target), load8(target + last)));
        _mm_storel_epi64((__m128i *)target, both);
        _mm_storel_epi64((__m128i *)(target + last), _mm_unpackhi_epi64(both, both));
    } else {
        gf_add_scaled_portable(target, source, weight, length);
    }
}
#endif
