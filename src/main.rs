//! The `burn-static` command.

mod cli;

// Tokenising is mostly small allocations, and with the system's a card waits twice as long for it.
#[cfg(feature = "cuda")]
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    cli::main()
}
