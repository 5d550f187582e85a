//! The `burn-static` command.

mod cli;

// Tokenising is mostly small allocations. With the system's allocator, a GPU waits twice as long.
#[cfg(feature = "cuda")]
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    cli::main()
}
