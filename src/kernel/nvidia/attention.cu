// Attention over a tree, on tensor cores.
//
// A block takes a tile: rows that share a context, with all their heads that share a key-value head.
// Those are up to 64 queries. It goes through the context 64 keys at a time, with a running softmax,
// while the next keys are on their way to shared memory. The few keys on a row's own path are no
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

// One head of one row, with its running softmax. Scores are in powers of two.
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
    return LOG2_E * constants[attention.bias + distance * attention.query_heads + query.head];
}

// Raises the top of the thread's query `r`, and shrinks what it has summed to match.
__device__ void raise_top(Query& query, int r, float top, float (&sums)[32 * PANELS]) {
    top = fmaxf(top, query.top);
    float shrink = power_of_two(query.top - top);
    query.top = top;
    query.total *= shrink;
#pragma unroll
    for (u32 j = 0; j < CHUNKS; j++) sums[4 * j + 2 * r] *= shrink, sums[4 * j + 2 * r + 1] *= shrink;
}

// Copies a context's keys and values to shared memory, a stage at a time. Eight threads share a key.
struct Copier {
    const u32* context;
    u32 keys;
    // This head's keys in slot 0, and the chunks from there to its values.
    const uint4* cache;
    u32 to_values;
    u32 shared;
    u32 next_key;
    // They are read a stage early, so that no copy waits for its address.
    u32 slots[4];

    __device__ void read_slots() {
#pragma unroll
        for (u32 i = 0; i < 4; i++) {
            // Past the last key that one is copied again, and gets no weight.
            if (next_key < keys) slots[i] = context[min(next_key + 16 * i + threadIdx.x / 8, keys - 1)];
        }
    }

    __device__ u32 stage_of(u32 key) const { return shared + key / KEYS % STAGES * STAGE_BYTES; }

    __device__ void copy_next() {
        if (next_key < keys) {
#pragma unroll
            for (u32 i = 0; i < 4; i++) {
#pragma unroll
                for (u32 panel = 0; panel < PANELS; panel++) {
                    u32 chunk = 8 * panel + threadIdx.x % 8;
                    if (chunk >= CHUNKS) continue;
                    const uint4* from = cache + slots[i] * 2 * to_values + chunk;
                    u32 to = stage_of(next_key) + place_of(16 * i + threadIdx.x / 8, chunk);
                    copy(to, from);
                    copy(to + STAGE_BYTES / 2, from + to_values);
                }
            }
        }
        asm volatile("cp.async.commit_group;" ::: "memory");
        next_key += KEYS;
        read_slots();
    }

    __device__ static void copy(u32 to, const uint4* from) {
        asm volatile("cp.async.cg.shared.global [%0], [%1], 16;" ::"r"(to), "l"(from) : "memory");
    }

    // After this the oldest stage is whole, and every thread has finished with the one before it.
    __device__ static void wait() {
        asm volatile("cp.async.wait_group %0;" ::"n"(STAGES - 2) : "memory");
        publish_copies();
        __syncthreads();
    }
};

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
    Copier copier = {plan + last.context_at, last.visible * attention.reads_context,
                     cache + key_head * CHUNKS, attention.key_heads * CHUNKS,
                     ((u32)__cvta_generic_to_shared(memory) + 1023) & ~1023u, 0};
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
    for (u32 stage = 0; stage < STAGES - 1; stage++) copier.copy_next();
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
            score = sum_of_lanes<4>(score) * scale;
            if (back >= depths[r]) {
                score = HIDDEN;
            } else if (attention.bias != NONE) {
                score += bias_of(attention, constants, own[r], own[r].visible + depths[r] - 1 - back);
            }
            raise_top(own[r], r, score, sums);
            float weight = power_of_two(score - own[r].top);
            own[r].total += weight / 4;
#pragma unroll
            for (u32 j = 0; j < CHUNKS; j++) {
                sums[4 * j + 2 * r] += weight * low(values[j]);
                sums[4 * j + 2 * r + 1] += weight * high(values[j]);
            }
        }
    }

    for (u32 first = 0; first < copier.keys; first += KEYS) {
        copier.wait();
        copier.copy_next();
        float scores[32] = {};
        add_scores(scores, queries, copier.stage_of(first));
#pragma unroll
        for (u32 i = 0; i < 32; i++) scores[i] *= scale;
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

        u32 weights[16];
#pragma unroll
        for (int r = 0; r < 2; r++) {
            float top = LOWEST;
#pragma unroll
            for (u32 j = 0; j < 8; j++) top = fmaxf(top, fmaxf(scores[4 * j + 2 * r], scores[4 * j + 2 * r + 1]));
            top = fmaxf(top, __shfl_xor_sync(~0u, top, 1));
            raise_top(own[r], r, fmaxf(top, __shfl_xor_sync(~0u, top, 2)), sums);
#pragma unroll
            for (u32 j = 0; j < 8; j++) {
                float left = power_of_two(scores[4 * j + 2 * r] - own[r].top);
                float right = power_of_two(scores[4 * j + 2 * r + 1] - own[r].top);
                own[r].total += left + right;
                weights[2 * j + r] = pack(left, right);
            }
        }
        add_values(sums, weights, copier.stage_of(first) + STAGE_BYTES / 2);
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
extern "C" __global__ __launch_bounds__(ATTENTION_UNITS, BLOCKS) void attend(
    Attention attention, const u32* plan, const float* constants, const u32* parents,
    const u32* queries, const uint4* cache, u32* output) {
    Call call = current_call(plan);
    for (u32 work = blockIdx.x; work < call.tiles * attention.key_heads; work += gridDim.x) {
        // A prompt's last tiles have the most keys, so they start first.
        u32 tile = call.tiles - 1 - work / attention.key_heads;
        attend_tile(attention, plan, call, tile, work % attention.key_heads, constants, parents, queries, cache, output);
    }
    // The next kernel waits only for this one, so even a block without work waits for the one before.
    wait_for_inputs();
}
