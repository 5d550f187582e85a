// Attention over a tree, on tensor cores.
//
// A block takes a tile: rows that share a context, with all their heads that share a key-value head.
// Each group of four warps has 64 of those queries. It goes through the context 64 keys at a time,
// with a running softmax. So shared memory has three stages: the next keys are on their way, the current
// ones are scored, and the values of those before are summed. The few keys on a row's own path are no
// matmul, so the four threads that hold the row read them straight from the cache.

constexpr u32 STAGE_BYTES = 2 * PANELS * PANEL_BYTES;
constexpr float LOG2_E = 1.44269504f;
// Below every score, and yet far from overflowing in a difference.
constexpr float LOWEST = -1e30f;
#define HIDDEN __uint_as_float(0xff800000u)

__device__ float power_of_two(float exponent) {
    asm("ex2.approx.ftz.f32 %0, %0;" : "+f"(exponent));
    return exponent;
}

// One head of one row, with its running softmax. Its scores are not scaled yet.
struct Query {
    u32 head, position, visible;
    // Its first word in the queries and in the output, or `NONE` if it only fills the tile.
    u32 at;
    float top;
    // This thread's share of the sum of the weights.
    float total;
};

__device__ float bias_of(const Attention& attention, const float* constants, const Query& query, u32 key) {
    u32 distance = min(max(key + attention.reach, query.position) - query.position, 2 * attention.reach);
    float term = constants[attention.bias + distance * attention.query_heads + query.head];
    return term * __fdividef(1, __uint_as_float(attention.scale));
}

// Raises a query's top, and gives the factor by which what it has summed must shrink.
__device__ float raise_top(Query& query, float top, float scale) {
    top = fmaxf(top, query.top);
    float shrink = power_of_two((query.top - top) * scale);
    query.top = top;
    query.total *= shrink;
    return shrink;
}

// Copies a context's keys and values to shared memory, a stage at a time. Eight threads share a key.
template <u32 GROUPS>
struct Copier {
    static constexpr u32 TURNS = 4 / GROUPS, KEYS_A_TURN = KEYS / TURNS;

    const u32* context;
    u32 keys;
    // This head's keys in slot 0, and the chunks from there to its values.
    const uint4* cache;
    u32 to_values;
    u32 shared;
    u32 next_key;
    // They are read a stage early, so that no copy waits for its address.
    u32 slots[TURNS];

    __device__ void read_slots() {
#pragma unroll
        for (u32 i = 0; i < TURNS; i++) {
            // Past the last key that one is copied again, and gets no weight.
            if (next_key < keys) slots[i] = context[min(next_key + KEYS_A_TURN * i + threadIdx.x / 8, keys - 1)];
        }
    }

    __device__ u32 stage_of(u32 key) const { return shared + key / KEYS % STAGES * STAGE_BYTES; }

    __device__ void copy_next() {
        if (next_key < keys) {
#pragma unroll
            for (u32 i = 0; i < TURNS; i++) {
#pragma unroll
                for (u32 panel = 0; panel < PANELS; panel++) {
                    u32 chunk = 8 * panel + threadIdx.x % 8;
                    if (chunk >= CHUNKS) continue;
                    const uint4* from = cache + slots[i] * 2 * to_values + chunk;
                    u32 to = stage_of(next_key) + place_of(KEYS_A_TURN * i + threadIdx.x / 8, chunk);
                    copy(to, from);
                    copy(to + STAGE_BYTES / 2, from + to_values);
                }
            }
        }
        next_key += KEYS;
        read_slots();
    }

    __device__ static void copy(u32 to, const uint4* from) {
        asm volatile("cp.async.cg.shared.global [%0], [%1], 16;" ::"r"(to), "l"(from) : "memory");
    }

    // After this the last stage is whole, and every thread has finished with the one that comes next.
    __device__ static void wait() {
        asm volatile("cp.async.wait_all;" ::: "memory");
        publish_copies();
        __syncthreads();
    }
};

template <u32 GROUPS>
__device__ void attend_tile(
    const Attention& attention, const u32* plan, const Call& call, u32 tile, u32 key_head,
    const float* constants, const u32* parents, const u32* all_queries, const uint4* cache, u32* output) {
    extern __shared__ char memory[];
    u32 first_row = plan[call.tiles_at + tile], end_row = plan[call.tiles_at + tile + 1];
    u32 sharing = attention.query_heads / attention.key_heads, count = (end_row - first_row) * sharing;
    u32 column = threadIdx.x % 4;
    float scale = LOG2_E * __uint_as_float(attention.scale);

    // No row of a tile sees fewer keys than the one before it.
    Row last = row_of(plan, call, end_row - 1);
    u32 seen_by_all = row_of(plan, call, first_row).visible;
    Copier<GROUPS> copier = {
        plan + last.context_at, last.visible * attention.reads_context, cache + key_head * CHUNKS,
        attention.key_heads * CHUNKS, ((u32)__cvta_generic_to_shared(memory) + 1023) & ~1023u, 0};
    copier.read_slots();

    Query own[2];
    u32 slots[2], depths[2], starts[2];
#pragma unroll
    for (int r = 0; r < 2; r++) {
        u32 place = threadIdx.x / 32 * 16 + threadIdx.x % 32 / 4 + 8 * r;
        u32 number = first_row + min(place, count - 1) / sharing, head = key_head * sharing + place % sharing;
        Row row = row_of(plan, call, number);
        starts[r] = (number * attention.query_heads + head) * HEAD_DIM / 2;
        own[r] = {head, row.position, row.visible * attention.reads_context,
                  place < count ? starts[r] : NONE, LOWEST, 0};
        slots[r] = row.slot, depths[r] = row.depth * attention.reads_path;
    }
    wait_for_inputs();
    copier.copy_next();
    u32 queries[2 * CHUNKS];
#pragma unroll
    for (u32 i = 0; i < 2 * CHUNKS; i++) queries[i] = all_queries[starts[i % 2] + i / 2 * 4 + column];

    // Each path is walked back from its end. A row whose path is shorter stays at its start.
    float sums[32 * PANELS] = {};
    u32 longest = __reduce_max_sync(~0u, max(depths[0], depths[1]));
    for (u32 back = 0; back < longest; back++) {
#pragma unroll
        for (int r = 0; r < 2; r++) {
            const u32* key = (const u32*)(copier.cache + slots[r] * 2 * copier.to_values) + column;
            if (back + 1 < depths[r]) slots[r] = parents[slots[r]];
            float score = 0;
            u32 values[CHUNKS];
#pragma unroll
            for (u32 j = 0; j < CHUNKS; j++) {
                u32 pair = key[4 * j];
                values[j] = key[4 * (copier.to_values + j)];
                score += low(pair) * low(queries[2 * j + r]) + high(pair) * high(queries[2 * j + r]);
            }
            score = sum_of_lanes<4>(score);
            if (back >= depths[r]) {
                score = HIDDEN;
            } else if (attention.bias != NONE) {
                score += bias_of(attention, constants, own[r], own[r].visible + depths[r] - 1 - back);
            }
            float shrink = raise_top(own[r], score, scale), weight = power_of_two((score - own[r].top) * scale);
            own[r].total += weight / 4;
#pragma unroll
            for (u32 j = 0; j < CHUNKS; j++) {
                sums[4 * j + 2 * r] = sums[4 * j + 2 * r] * shrink + weight * low(values[j]);
                sums[4 * j + 2 * r + 1] = sums[4 * j + 2 * r + 1] * shrink + weight * high(values[j]);
            }
        }
    }

    // The first round has no weights yet, and adds nothing.
    u32 weights[16] = {}, values = copier.stage_of(0) + STAGE_BYTES / 2;
    for (u32 first = 0; first < copier.keys; first += KEYS) {
        copier.wait();
        float scores[32] = {};
        add_scores(scores, queries, copier.stage_of(first));
        add_values(sums, weights, values);
        copier.copy_next();
        wait_for<1>(scores);
        if (attention.bias != NONE) {
#pragma unroll
            for (u32 i = 0; i < 32; i++) {
                scores[i] += bias_of(attention, constants, own[i / 2 % 2], first + i / 4 * 8 + 2 * column + i % 2);
            }
        }
        if (first + KEYS > seen_by_all) {
#pragma unroll
            for (u32 i = 0; i < 32; i++) {
                if (first + i / 4 * 8 + 2 * column + i % 2 >= own[i / 2 % 2].visible) scores[i] = HIDDEN;
            }
        }

        float shrinks[2];
#pragma unroll
        for (int r = 0; r < 2; r++) {
            float top = LOWEST;
#pragma unroll
            for (u32 j = 0; j < 8; j++) top = fmaxf(top, fmaxf(scores[4 * j + 2 * r], scores[4 * j + 2 * r + 1]));
            top = fmaxf(top, __shfl_xor_sync(~0u, top, 1));
            shrinks[r] = raise_top(own[r], fmaxf(top, __shfl_xor_sync(~0u, top, 2)), scale);
        }
#pragma unroll
        for (u32 i = 0; i < 32; i++) {
            Query& query = own[i / 2 % 2];
            scores[i] = power_of_two(scores[i] * scale - query.top * scale);
            query.total += scores[i];
        }

        wait_for<0>(sums);
#pragma unroll
        for (u32 i = 0; i < 4 * CHUNKS; i++) sums[i] *= shrinks[i / 2 % 2];
#pragma unroll
        for (u32 i = 0; i < 16; i++) weights[i] = pack(scores[2 * i], scores[2 * i + 1]);
        values = copier.stage_of(first) + STAGE_BYTES / 2;
    }
    if (copier.keys > 0) {
        add_values(sums, weights, values);
        wait_for<0>(sums);
    }

#pragma unroll
    for (int r = 0; r < 2; r++) {
        float inverse = 1 / sum_of_lanes<4>(own[r].total);
        if (own[r].at == NONE) continue;
#pragma unroll
        for (u32 j = 0; j < CHUNKS; j++) {
            output[own[r].at + 4 * j + column] = pack(sums[4 * j + 2 * r] * inverse, sums[4 * j + 2 * r + 1] * inverse);
        }
    }
    // The next tile's copies overwrite what a slower warp may still read.
    __syncthreads();
}

// A graph fixes the number of blocks, but not that of the tiles, so a block may take several.
template <u32 GROUPS>
__device__ void attend_tiles(
    const Attention& attention, const u32* plan, const float* constants, const u32* parents,
    const u32* queries, const uint4* cache, u32* output) {
    Call call = current_call(plan);
    for (u32 work = blockIdx.x; work < call.tiles * attention.key_heads; work += gridDim.x) {
        // A prompt's last tiles have the most keys, so they start first.
        u32 tile = call.tiles - 1 - work / attention.key_heads;
        u32 key_head = work % attention.key_heads;
        attend_tile<GROUPS>(attention, plan, call, tile, key_head, constants, parents, queries, cache, output);
    }
    // The next kernel waits only for this one, so even a block without work waits for the one before.
    wait_for_inputs();
}

// More blocks on a multiprocessor would spill registers.
extern "C" __global__ __launch_bounds__(GROUP_UNITS, HEAD_DIM <= 64 ? 3 : 2) void attend(
    Attention attention, const u32* plan, const float* constants, const u32* parents,
    const u32* queries, const uint4* cache, u32* output) {
    attend_tiles<1>(attention, plan, constants, parents, queries, cache, output);
}

// A call that fills the card is limited by reading the keys, which two groups can share.
extern "C" __global__ __launch_bounds__(2 * GROUP_UNITS, 1) void attend_wide(
    Attention attention, const u32* plan, const float* constants, const u32* parents,
    const u32* queries, const uint4* cache, u32* output) {
    attend_tiles<2>(attention, plan, constants, parents, queries, cache, output);
}
