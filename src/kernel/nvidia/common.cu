// What every kernel here uses. `source.rs` puts the structs and constants of the `#[cube]` kernels
// before it. No header is included, since NVRTC takes longer to read one than to compile all this.

// Activations and the cache are in bf16, and are read two to a word.
__device__ float low(u32 pair) { return __uint_as_float(pair << 16); }
__device__ float high(u32 pair) { return __uint_as_float(pair & 0xffff0000u); }

__device__ u32 pack(float low, float high) {
    u32 pair;
    asm("cvt.rn.bf16x2.f32 %0, %1, %2;" : "=r"(pair) : "f"(high), "f"(low));
    return pair;
}

__device__ Call current_call(const u32* plan) { return *(const Call*)(plan + plan[CURRENT]); }

__device__ Row row_of(const u32* plan, const Call& call, u32 row) {
    return ((const Row*)(plan + call.rows_at))[row];
}

// From Hopper on, a kernel starts while the one before it still runs. Until this returns it may
// read only the plan and the constants, which no kernel since the embedding has written.
__device__ void wait_for_inputs() {
#if __CUDA_ARCH__ >= 900
    asm volatile("griddepcontrol.wait;" ::: "memory");
    asm volatile("griddepcontrol.launch_dependents;");
#endif
}

// The sum over each group of `LANES` neighbouring threads. The whole warp must call it.
template <int LANES>
__device__ float sum_of_lanes(float value) {
#pragma unroll
    for (int distance = LANES / 2; distance > 0; distance /= 2) {
        value += __shfl_xor_sync(~0u, value, distance);
    }
    return value;
}
