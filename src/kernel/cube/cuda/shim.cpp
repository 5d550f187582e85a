// Runs one launch of a CUDA kernel on the host: a block is THREADS threads and a barrier.
//
//     program GRID_X GRID_Y GRID_Z BUFFER_FILE... SCALARS_FILE
//
// Each buffer has the exact size of its file, and is written back to it. The compiler is given
// SOURCE, KERNEL, THREADS and SHARED_BYTES.

#include <math.h>
#include <pthread.h>

#include <algorithm>
#include <cstring>
#include <fstream>
#include <iterator>
#include <string>
#include <thread>
#include <utility>
#include <vector>

struct Dim3 {
    unsigned x, y, z;
};

struct Block {
    pthread_barrier_t barrier;
    char* shared;
};

const Dim3 blockDim = {THREADS, 1, 1};
Dim3 gridDim;
thread_local Dim3 blockIdx, threadIdx;
thread_local Block* block;

#define __global__
#define __device__
#define __launch_bounds__(threads)

void __syncthreads() { pthread_barrier_wait(&block->barrier); }
unsigned atomicAdd(unsigned* at, unsigned value) { return __atomic_fetch_add(at, value, __ATOMIC_RELAXED); }
unsigned atomicOr(unsigned* at, unsigned value) { return __atomic_fetch_or(at, value, __ATOMIC_RELAXED); }
unsigned atomicExch(unsigned* at, unsigned value) { return __atomic_exchange_n(at, value, __ATOMIC_RELAXED); }

using __half = _Float16;

struct __nv_bfloat16 {
    unsigned short bits;

    operator float() const {
        unsigned wide = unsigned(bits) << 16;
        float value;
        std::memcpy(&value, &wide, sizeof value);
        return value;
    }
};

// The source has its own `uint64_t` and `array`.
namespace cuda {
unsigned min(unsigned a, unsigned b) { return std::min(a, b); }
unsigned max(unsigned a, unsigned b) { return std::max(a, b); }
float min(float a, float b) { return fminf(a, b); }
float max(float a, float b) { return fmaxf(a, b); }
#include SOURCE
}

using Buffers = std::vector<char*>;

template <class... Parameter, size_t... at>
void call(void (*kernel)(Parameter...), const Buffers& buffers, std::index_sequence<at...>) {
    kernel(reinterpret_cast<Parameter>(buffers.at(at))...);
}

template <class... Parameter>
void call(void (*kernel)(Parameter...), const Buffers& buffers) {
    call(kernel, buffers, std::index_sequence_for<Parameter...>{});
}

// Nothing orders the blocks of one team against those of another, so a race between neighbouring
// blocks shows too.
const unsigned TEAMS = 2;

void run_thread(Block* own, unsigned team, unsigned thread, const Buffers& buffers) {
    block = own;
    threadIdx = {thread, 0, 0};
    for (unsigned at = team; at < gridDim.x * gridDim.y * gridDim.z; at += TEAMS) {
        blockIdx = {at % gridDim.x, at / gridDim.x % gridDim.y, at / gridDim.x / gridDim.y};
        // A GPU does not clear shared memory.
        if (thread == 0) std::memset(block->shared, 0xab, SHARED_BYTES);
        __syncthreads();
        call(cuda::KERNEL, buffers);
        __syncthreads();
    }
}

int main(int count, char** arguments) {
    gridDim = {unsigned(atoi(arguments[1])), unsigned(atoi(arguments[2])), unsigned(atoi(arguments[3]))};
    std::vector<std::string> files(arguments + 4, arguments + count);
    std::vector<size_t> sizes;
    Buffers buffers;
    for (const std::string& file : files) {
        std::ifstream stream(file, std::ios::binary);
        std::string bytes(std::istreambuf_iterator<char>(stream), {});
        // The buffers' lengths follow the scalars, and an unchecked kernel does not read them.
        if (&file == &files.back()) bytes.resize(sizeof(cuda::info_st));
        sizes.push_back(bytes.size());
        buffers.push_back(new char[bytes.size()]);
        std::memcpy(buffers.back(), bytes.data(), bytes.size());
    }

    Block blocks[TEAMS];
    std::vector<std::thread> threads;
    for (unsigned team = 0; team < TEAMS; team++) {
        pthread_barrier_init(&blocks[team].barrier, nullptr, THREADS);
        blocks[team].shared = new char[SHARED_BYTES];
        for (unsigned thread = 0; thread < THREADS; thread++) {
            threads.emplace_back(run_thread, &blocks[team], team, thread, std::cref(buffers));
        }
    }
    for (std::thread& thread : threads) thread.join();

    for (size_t at = 0; at < files.size(); at++) {
        std::ofstream(files[at], std::ios::binary).write(buffers[at], sizes[at]);
        delete[] buffers[at];
    }
    for (Block& block : blocks) delete[] block.shared;
}
