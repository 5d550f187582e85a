// The two matmuls of attention, for a block of four warps with 16 queries each, and 64 keys.
//
// Matrices in registers have the layout of PTX's `mma`. A thread has two rows, `lane / 4` and the one
// 8 below it. Of every 8 columns it has two, from `2 * (lane % 4)`. So for row `r` and columns from
// `8 * j`, an operand has the word `[2 * j + r]`, and a result has `[4 * j + 2 * r]` and the next.
//
// Keys and values in shared memory are panels of 64 keys by 64 elements. A key's 16-byte chunks are
// swizzled by its number, which spreads a column over all banks, and is a layout that `wgmma` reads.

constexpr u32 CHUNKS = HEAD_DIM / 8;
constexpr u32 PANELS = (CHUNKS + 7) / 8;
constexpr u32 PANEL_BYTES = KEYS * 128;

__device__ u32 place_of(u32 key, u32 chunk) {
    return chunk / 8 * PANEL_BYTES + key * 128 + (chunk % 8 ^ key % 8) * 16;
}

#ifdef __CUDA_ARCH_FEAT_SM90_ALL

// `sums` [64, 64] += `left` [64, 16] * the matrix at `address`, for all four warps at once.
template <int IS_TRANSPOSED>
__device__ void wgmma(float* sums, const u32* left, u32 address) {
    // 1,024 bytes from one group of 8 keys to the next, and a swizzle over 128 bytes.
    unsigned long long descriptor = (address & 0x3ffff) >> 4 | 64ull << 16 | 64ull << 32 | 1ull << 62;
#define FOUR(at) "+f"(sums[at]), "+f"(sums[at + 1]), "+f"(sums[at + 2]), "+f"(sums[at + 3])
    asm volatile(
        "wgmma.mma_async.sync.aligned.m64n64k16.f32.bf16.bf16 "
        "{%0, %1, %2, %3, %4, %5, %6, %7, %8, %9, %10, %11, %12, %13, %14, %15, %16, %17, %18, %19, "
        "%20, %21, %22, %23, %24, %25, %26, %27, %28, %29, %30, %31}, {%32, %33, %34, %35}, %36, "
        "1, 1, 1, %37;"
        : FOUR(0), FOUR(4), FOUR(8), FOUR(12), FOUR(16), FOUR(20), FOUR(24), FOUR(28)
        : "r"(left[0]), "r"(left[1]), "r"(left[2]), "r"(left[3]), "l"(descriptor), "n"(IS_TRANSPOSED));
}

// `wgmma` runs beside the threads, so the compiler must not move a use of its registers across this.
template <int COUNT>
__device__ void pin(float (&values)[COUNT]) {
#pragma unroll
    for (int i = 0; i < COUNT; i++) asm volatile("" : "+f"(values[i])::"memory");
}

template <int COUNT>
__device__ void pin(u32 (&words)[COUNT]) {
#pragma unroll
    for (int i = 0; i < COUNT; i++) asm volatile("" : "+r"(words[i])::"memory");
}

__device__ void begin_products() { asm volatile("wgmma.fence.sync.aligned;" ::: "memory"); }

__device__ void finish_products() {
    asm volatile("wgmma.commit_group.sync.aligned; wgmma.wait_group.sync.aligned 0;" ::: "memory");
}

__device__ void add_scores(float (&scores)[32], u32 (&queries)[2 * CHUNKS], u32 keys) {
    pin(scores), pin(queries);
    begin_products();
#pragma unroll
    for (u32 chunk = 0; chunk < CHUNKS; chunk += 2) {
        wgmma<0>(scores, queries + 2 * chunk, keys + place_of(0, chunk));
    }
    finish_products();
    pin(scores);
}

__device__ void add_values(float (&sums)[32 * PANELS], u32 (&weights)[16], u32 values) {
    pin(sums), pin(weights);
    begin_products();
#pragma unroll
    for (u32 key = 0; key < KEYS; key += 16) {
#pragma unroll
        for (u32 panel = 0; panel < PANELS; panel++) {
            wgmma<1>(sums + 32 * panel, weights + key / 4, values + place_of(key, 8 * panel));
        }
    }
    finish_products();
    pin(sums);
}

// `wgmma` reads shared memory by another path than the copies wrote it.
__device__ void publish_copies() { asm volatile("fence.proxy.async.shared::cta;" ::: "memory"); }

#else

// `sums` [16, 8] += `left` [16, 16] * `right` [16, 8], for one warp.
__device__ void mma(float* sums, const u32* left, const u32* right) {
    asm("mma.sync.aligned.m16n8k16.row.col.f32.bf16.bf16.f32 "
        "{%0, %1, %2, %3}, {%4, %5, %6, %7}, {%8, %9}, {%0, %1, %2, %3};"
        : "+f"(sums[0]), "+f"(sums[1]), "+f"(sums[2]), "+f"(sums[3])
        : "r"(left[0]), "r"(left[1]), "r"(left[2]), "r"(left[3]), "r"(right[0]), "r"(right[1]));
}

__device__ void add_scores(float (&scores)[32], u32 (&queries)[2 * CHUNKS], u32 keys) {
    u32 lane = threadIdx.x % 32, right[4];
#pragma unroll
    for (u32 chunk = 0; chunk < CHUNKS; chunk += 2) {
#pragma unroll
        for (u32 key = 0; key < KEYS; key += 16) {
            asm volatile("ldmatrix.sync.aligned.m8n8.x4.shared.b16 {%0, %1, %2, %3}, [%4];"
                         : "=r"(right[0]), "=r"(right[1]), "=r"(right[2]), "=r"(right[3])
                         : "r"(keys + place_of(key + lane % 8 + lane / 16 * 8, chunk + lane / 8 % 2)));
            mma(scores + key / 2, queries + 2 * chunk, right);
            mma(scores + key / 2 + 4, queries + 2 * chunk, right + 2);
        }
    }
}

__device__ void add_values(float (&sums)[32 * PANELS], u32 (&weights)[16], u32 values) {
    u32 lane = threadIdx.x % 32, right[4];
#pragma unroll
    for (u32 key = 0; key < KEYS; key += 16) {
#pragma unroll
        for (u32 chunk = 0; chunk < CHUNKS; chunk += 2) {
            asm volatile("ldmatrix.sync.aligned.m8n8.x4.trans.shared.b16 {%0, %1, %2, %3}, [%4];"
                         : "=r"(right[0]), "=r"(right[1]), "=r"(right[2]), "=r"(right[3])
                         : "r"(values + place_of(key + lane % 16, chunk + lane / 16)));
            mma(sums + 4 * chunk, weights + key / 4, right);
            mma(sums + 4 * chunk + 4, weights + key / 4, right + 2);
        }
    }
}

__device__ void publish_copies() {}

#endif
