//! The `burn-static` command.

mod cli;

fn main() -> std::process::ExitCode {
    cli::main()
}
