// The kernels between a layer's matmuls, other than attention. Each does what its namesake in
// `cube/transformer` does, on activations in bf16.

// The sum of every thread's `value`, in each of them.
__device__ float sum_of_block(float value) {
    __shared__ float warps[UNITS / 32];
    value = sum_of_lanes<32>(value);
    if (threadIdx.x % 32 == 0) warps[threadIdx.x / 32] = value;
    __syncthreads();
    float sum = 0;
    for (int warp = 0; warp < UNITS / 32; warp++) sum += warps[warp];
    // The next call writes the same memory.
    __syncthreads();
    return sum;
}

// A block for each row. The matmul before it has added to the residual already.
extern "C" __global__ __launch_bounds__(UNITS) void normalise(
    Normalisation norm, const u32* plan, const float* constants, float4* residual, uint2* output) {
    Call call = current_call(plan);
    u32 row = blockIdx.x, quads = norm.width / 4, target = row;
    if (norm.is_last && row < call.rows) target = row_of(plan, call, row).output;
    wait_for_inputs();
    if (row >= call.rows || target == NONE) return;
    residual += row * quads;

    float mean = 0, squares = 0;
    if (norm.shift != NONE) {
        for (u32 i = threadIdx.x; i < quads; i += UNITS) {
            float4 x = residual[i];
            mean += x.x + x.y + x.z + x.w;
        }
        mean = sum_of_block(mean) / norm.width;
    }
    for (u32 i = threadIdx.x; i < quads; i += UNITS) {
        float4 x = residual[i];
        x = {x.x - mean, x.y - mean, x.z - mean, x.w - mean};
        squares += x.x * x.x + x.y * x.y + x.z * x.z + x.w * x.w;
    }
    float inverse = rsqrtf(sum_of_block(squares) / norm.width + __uint_as_float(norm.epsilon));

    float factor = __uint_as_float(norm.factor);
    for (u32 i = threadIdx.x; i < quads; i += UNITS) {
        float4 x = residual[i], scale = ((const float4*)(constants + norm.scale))[i], shift = {};
        if (norm.shift != NONE) shift = ((const float4*)(constants + norm.shift))[i];
        x.x = (x.x - mean) * inverse * scale.x + shift.x;
        x.y = (x.y - mean) * inverse * scale.y + shift.y;
        x.z = (x.z - mean) * inverse * scale.z + shift.z;
        x.w = (x.w - mean) * inverse * scale.w + shift.w;
        if (norm.replaces_residual) residual[i] = x;
        output[target * quads + i] = {pack(x.x * factor, x.y * factor), pack(x.z * factor, x.w * factor)};
    }
}

struct Eight {
    float at[8];
};

__device__ Eight unpack(uint4 words) {
    return {{low(words.x), high(words.x), low(words.y), high(words.y),
             low(words.z), high(words.z), low(words.w), high(words.w)}};
}

__device__ uint4 pack(const Eight& x) {
    return {pack(x.at[0], x.at[1]), pack(x.at[2], x.at[3]), pack(x.at[4], x.at[5]), pack(x.at[6], x.at[7])};
}

__device__ Eight load_eight(const float* from) {
    float4 a = ((const float4*)from)[0], b = ((const float4*)from)[1];
    return {{a.x, a.y, a.z, a.w, b.x, b.y, b.z, b.w}};
}

// `HEAD_LANES` threads for each projected head. Each takes eight elements of the head's first half,
// and the eight of its second half that turn together with them.
extern "C" __global__ __launch_bounds__(UNITS) void store(
    Storing storing, const u32* plan, const float* constants, const float* rotations,
    const uint4* projected, uint4* queries, uint4* cache) {
    constexpr u32 HALF = HEAD_DIM / 16;
    Call call = current_call(plan);
    u32 thread = blockIdx.x * UNITS + threadIdx.x, lane = thread % HEAD_LANES;
    u32 heads = storing.query_heads + 2 * storing.key_heads;
    u32 number = thread / HEAD_LANES / heads, head = thread / HEAD_LANES % heads;
    bool has_work = number < call.rows && lane < HALF;
    Row row = {};
    if (has_work) row = row_of(plan, call, number);
    wait_for_inputs();

    Eight first = {}, second = {};
    if (has_work) {
        projected += (number * heads + head) * 2 * HALF + lane;
        first = unpack(projected[0]), second = unpack(projected[HALF]);
    }
    float squares = 0;
#pragma unroll
    for (int i = 0; i < 8; i++) squares += first.at[i] * first.at[i] + second.at[i] * second.at[i];
    squares = sum_of_lanes<HEAD_LANES>(squares);
    if (!has_work) return;

    bool is_query = head < storing.query_heads, is_value = head >= heads - storing.key_heads;
    u32 scale = is_query ? storing.query_norm : storing.key_norm;
    if (!is_value && scale != NONE) {
        float inverse = rsqrtf(squares / HEAD_DIM + __uint_as_float(storing.epsilon));
        Eight of_first = load_eight(constants + scale + 8 * lane);
        Eight of_second = load_eight(constants + scale + 8 * (HALF + lane));
#pragma unroll
        for (int i = 0; i < 8; i++) {
            first.at[i] *= inverse * of_first.at[i];
            second.at[i] *= inverse * of_second.at[i];
        }
    }
    if (!is_value && storing.rotates) {
        const float* angles = rotations + row.position * HEAD_DIM + 16 * lane;
        Eight turns[2] = {load_eight(angles), load_eight(angles + 8)};
#pragma unroll
        for (int i = 0; i < 8; i++) {
            float cos = turns[i / 4].at[i % 4 * 2], sin = turns[i / 4].at[i % 4 * 2 + 1];
            float a = first.at[i], b = second.at[i];
            first.at[i] = a * cos - b * sin;
            second.at[i] = b * cos + a * sin;
        }
    }
    uint4* target = is_query
        ? queries + (number * storing.query_heads + head) * 2 * HALF
        : cache + (row.slot * 2 * storing.key_heads + head - storing.query_heads) * 2 * HALF;
    target[lane] = pack(first);
    target[HALF + lane] = pack(second);
}

// A thread for every eight elements of the result.
extern "C" __global__ __launch_bounds__(UNITS) void activate(
    Gate gate, const u32* plan, const uint4* input, uint4* output) {
    u32 at = blockIdx.x * UNITS + threadIdx.x, width = gate.width / 8, rows = current_call(plan).rows;
    wait_for_inputs();
    if (at >= rows * width) return;
    input += at + at / width * width * gate.is_gated;
    Eight values = unpack(input[0]), up = {{1, 1, 1, 1, 1, 1, 1, 1}};
    if (gate.is_gated) up = unpack(input[width]);
#pragma unroll
    for (int i = 0; i < 8; i++) {
        float x = values.at[i];
        if (gate.function == SWISH) {
            float power = x * (__uint_as_float(gate.linear) + __uint_as_float(gate.cubic) * x * x);
            x = __fdividef(x, 1 + __expf(fminf(-power, 80)));
        } else if (gate.function == GELU) {
            x *= 0.5f * (1 + erff(x * 0.70710678f));
        } else if (x < 0) {
            x = 0;
        }
        values.at[i] = x * up.at[i];
    }
    output[at] = pack(values);
}
