/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/*
 * The power consistent hash: Eric Leu, "Fast Consistent Hashing in Constant Time",
 * arXiv 2307.12448. The paper says that US patent 11,429,452 covers the algorithm.
 *
 *	bucket = pch_hash(pch_mix(id), n);
 *
 * Every bucket below n is equally likely, and raising n by one moves a key only into the new
 * bucket. This header includes nothing, uses integers alone, and compiles as C, C++ and BPF.
 * Its results are a stored format: they are the same on every machine and in every release.
 */
#ifndef PCH_H
#define PCH_H

typedef unsigned int pch_u32;
typedef unsigned long long pch_u64;

#define PCH_INLINE static inline __attribute__((always_inline, unused))

/* About one key in 10^11 would need more. Stopping early costs balance, never consistency. */
#define PCH_G_ROUNDS 12

#define PCH_GOLDEN 0x9e3779b97f4a7c15ULL /* 2^64 divided by the golden ratio */
#define PCH_MULTIPLIER 0xd6e8feb86659fd93ULL

/* The mixer without its last step. Only the upper half of the result is well mixed. */
PCH_INLINE pch_u64 pch_stir(pch_u64 x)
{
	x = (x ^ (x >> 32)) * PCH_MULTIPLIER;
	return (x ^ (x >> 32)) * PCH_MULTIPLIER;
}

/* Makes a key of any 64-bit value, such as a counter. No two values give the same key. */
PCH_INLINE pch_u64 pch_mix(pch_u64 x)
{
	x = pch_stir(x);
	return x ^ (x >> 32);
}

/* 32 random bits for a key. Different streams give independent draws. */
PCH_INLINE pch_u32 pch_draw(pch_u64 key, pch_u64 stream)
{
	return (pch_u32)(pch_stir(key + stream * PCH_GOLDEN) >> 32);
}

/* f draws from streams below 2^31 and g from those above 2^32: a shared draw skews the load. */
#define PCH_G_STREAM (1ULL << 32)

/* Sets every bit below the highest one. BPF has no instruction that counts leading zeros. */
PCH_INLINE pch_u32 pch_smear(pch_u32 x)
{
	x |= x >> 1;
	x |= x >> 2;
	x |= x >> 4;
	x |= x >> 8;
	return x | x >> 16;
}

/* pch_smear(x & mask). Most tables are small, and for them this takes half the time. */
PCH_INLINE pch_u32 pch_smear_masked(pch_u32 x, pch_u32 mask)
{
	x &= mask;
	x |= x >> 1 | x >> 2;
	x |= x >> 3 | x >> 6;
	if (mask >> 9) {
		x |= x >> 9;
		x |= x >> 16;
	}
	return x;
}

/* The paper's f(key, m), uniform below a power of two. @mask is m - 1, so m may be 2^32. */
PCH_INLINE pch_u32 pch_f(pch_u64 key, pch_u32 mask)
{
	pch_u32 ones = pch_smear_masked((pch_u32)key, mask);
	pch_u32 below = ones >> 1;

	return (ones ^ below) | (pch_draw(key, below) & below);
}

/*
 * The paper's g(key, n, s) for s < n <= 2(s + 1): s with probability (s + 1) / n, and each of
 * s + 1 to n - 1 with probability 1 / n. The paper's U is u / 2^32.
 */
PCH_INLINE pch_u32 pch_g(pch_u64 key, pch_u32 n, pch_u32 s)
{
	pch_u64 x = s;

	for (pch_u64 round = 0; round < PCH_G_ROUNDS; round++) {
		pch_u64 u = (pch_u64)pch_draw(key, PCH_G_STREAM + round) + 1;
		pch_u64 scaled = (x + 1) << 32;

		if (scaled >= n * u)
			break;
		x = scaled / u;
	}
	return (pch_u32)x;
}

/* pch_hash(), for a caller that keeps @mask = pch_smear(n - 1) beside @n. */
PCH_INLINE pch_u32 pch_hash_masked(pch_u64 key, pch_u32 n, pch_u32 mask)
{
	pch_u32 bucket = pch_f(key, mask);

	if (bucket < n)
		return bucket;
	bucket = pch_g(key, n, mask >> 1);
	return bucket > mask >> 1 ? bucket : pch_f(key, mask >> 1);
}

/* The bucket of a well-mixed @key among @n buckets, for n from 1 to 2^32 - 1. */
PCH_INLINE pch_u32 pch_hash(pch_u64 key, pch_u32 n)
{
	return pch_hash_masked(key, n, pch_smear(n - 1));
}

#endif
