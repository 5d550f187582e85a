//! Runs a thread's launches as programs that are compiled from the CUDA source, with a sanitizer.
//!
//! WGPU still holds the tensors. A launch copies its buffers to the program, and back.
#![cfg_attr(
    any(not(feature = "flex"), feature = "fusion"),
    expect(
        dead_code,
        reason = "the comparison needs the CPU kernel, and launches on its own thread"
    )
)]

use std::{cell::RefCell, fs, path::PathBuf, process::Command};

use burn::tensor::Bytes;
use burn_cubecl::tensor::CubeTensor;
use bytemuck::bytes_of;
use cubecl::{client::Client, prelude::ExecutionMode};
use tempfile::TempDir;

use super::{emit, name, signature};
use crate::kernel::cube::{launch::Kernel, level::UNITS};

const SHIM: &str = include_str!("shim.cpp");

thread_local! {
    static HOST: RefCell<Option<Host>> = const { RefCell::new(None) };
}

/// A fault that is put in on purpose, to see that it is found.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Fault {
    /// The scoring kernel lacks its first barrier.
    NoBarrier,
    /// The selection's last buffer lacks its last word.
    ShortBuffer,
}

pub(crate) struct Host {
    /// For `-fsanitize=`.
    sanitizer: &'static str,
    fault: Option<Fault>,
    folder: TempDir,
    pub launches: usize,
}

impl Host {
    /// Does `work` with its launches on the host. A sanitizer's report is a panic.
    pub fn run(sanitizer: &'static str, fault: Option<Fault>, work: impl FnOnce()) -> Self {
        HOST.set(Some(Self { sanitizer, fault, folder: TempDir::new().unwrap(), launches: 0 }));
        work();
        HOST.take().unwrap()
    }

    #[cfg(feature = "checkpoints")]
    pub fn is_running() -> bool {
        HOST.with_borrow(Option::is_some)
    }

    fn launch(&mut self, kernel: Kernel, client: &Client, grid: [u32; 3]) {
        let (scalars, tensors) = arguments(&kernel);
        let read = |tensor: &&CubeTensor| client.read_one(tensor.handle.clone()).unwrap().to_vec();
        let mut buffers: Vec<_> = tensors.iter().map(read).collect();
        if let (Some(Fault::ShortBuffer), Kernel::SelectBeams(..)) = (self.fault, kernel) {
            let last = buffers.last_mut().unwrap();
            last.truncate(last.len() - 4);
        }
        let file = |at: usize| self.folder.path().join(format!("argument-{at}"));
        for (at, bytes) in buffers.iter().chain([&scalars]).enumerate() {
            fs::write(file(at), bytes).unwrap();
        }

        // Without ASLR, which older sanitizers fail under on newer kernels.
        let mut command = Command::new("setarch");
        command.arg("--addr-no-randomize").arg(self.program(kernel, client));
        command.args(grid.map(|size| size.to_string())).args((0..=buffers.len()).map(file));
        succeed(command.env("TSAN_OPTIONS", "halt_on_error=1"));

        for (at, (tensor, before)) in tensors.iter().zip(&buffers).enumerate() {
            let after = fs::read(file(at)).unwrap();
            if after != *before {
                client.write(&tensor.handle, Bytes::from_bytes_vec(after));
            }
        }
        self.launches += 1;
    }

    fn program(&self, kernel: Kernel, client: &Client) -> PathBuf {
        let program = self.folder.path().join(name(kernel));
        if program.exists() {
            return program;
        }
        let compiled = emit(kernel, client, ExecutionMode::Unchecked, false);
        let mut source = for_host(&compiled.to_string());
        if let (Some(Fault::NoBarrier), Kernel::ScoreRows(..)) = (self.fault, kernel) {
            source = source.replacen("__syncthreads();", "", 1);
        }
        let (cuda, shim) = (program.with_extension("cu"), program.with_extension("cpp"));
        fs::write(&cuda, &source).unwrap();
        fs::write(&shim, SHIM).unwrap();

        let mut command = Command::new("g++");
        command.args(["-std=c++17", "-O1", "-g", "-w", "-pthread", "-fno-strict-aliasing"]);
        command.arg(format!("-fsanitize={}", self.sanitizer)).arg("-fno-sanitize-recover=all");
        command.arg(format!("-DSOURCE={cuda:?}")).arg(format!("-DKERNEL={}", signature(&source).0));
        command.arg(format!("-DSHARED_BYTES={}", compiled.shared_memory_size));
        succeed(command.arg(format!("-DTHREADS={UNITS}")).arg(shim).arg("-o").arg(&program));
        program
    }
}

/// Runs the launch, if this thread is in [`Host::run`].
pub(in crate::kernel::cube) fn took_over(kernel: Kernel, client: &Client, grid: [u32; 3]) -> bool {
    HOST.with_borrow_mut(|host| host.as_mut().map(|host| host.launch(kernel, client, grid)))
        .is_some()
}

/// CubeCL lays the scalars out in the order of the parameters and their fields.
fn arguments<'a>(kernel: &'a Kernel) -> (Vec<u8>, &'a [&'a CubeTensor]) {
    match kernel {
        #[cfg(all(feature = "train", feature = "checkpoints"))]
        Kernel::Training(kernel) => kernel.arguments(),
        Kernel::Copy(transfer, buffers) => (bytes_of(transfer).into(), buffers),
        Kernel::SumParts(rows, buffers) => (bytes_of(rows).into(), buffers),
        Kernel::ScoreRows(rows, buffers) => (bytes_of(rows).into(), buffers),
        Kernel::SelectBeams(selection, buffers) => (bytes_of(selection).into(), buffers),
        #[cfg(feature = "checkpoints")]
        Kernel::BeginCall(buffers) => (Vec::new(), buffers),
        #[cfg(feature = "checkpoints")]
        Kernel::Embed(scalars, buffers) => (bytes_of(scalars).into(), buffers),
        #[cfg(feature = "checkpoints")]
        Kernel::Normalise(scalars, buffers) => (bytes_of(scalars).into(), buffers),
        #[cfg(feature = "checkpoints")]
        Kernel::Multiply(scalars, buffers) => (bytes_of(scalars).into(), buffers),
        #[cfg(feature = "checkpoints")]
        Kernel::Store(scalars, buffers) => (bytes_of(scalars).into(), buffers),
        #[cfg(feature = "checkpoints")]
        Kernel::Attend(scalars, buffers) => (bytes_of(scalars).into(), buffers),
        #[cfg(feature = "checkpoints")]
        Kernel::Activate(scalars, buffers) => (bytes_of(scalars).into(), buffers),
        #[cfg(feature = "checkpoints")]
        Kernel::GatherChildren(scalars, buffers) => (bytes_of(scalars).into(), buffers),
    }
}

/// Rewrites the three things that no macro can: the headers, the shared memory, and a line of PTX.
fn for_host(source: &str) -> String {
    let mut lines = Vec::new();
    for line in source.lines().filter(|line| !line.starts_with("#include")) {
        if let Some(rest) = line.strip_prefix("extern __shared__") {
            let (name, rest) = rest.split_once(" char ").unwrap().1.split_once("[]").unwrap();
            lines.push(format!("char* const {name} = block->shared{rest}"));
        } else if line.starts_with("asm volatile(\"atom.relaxed.add.u32") {
            let operand = |kind| line.split_once(kind).unwrap().1.split_once(')').unwrap().0;
            lines.push(format!(
                "result = atomicAdd({}, {});",
                operand("\"l\"("),
                operand("\"r\"(")
            ));
        } else {
            lines.push(line.into());
        }
    }
    lines.join("\n")
}

fn succeed(command: &mut Command) {
    let output = command.output().unwrap_or_else(|error| panic!("{command:?}: {error}"));
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
}
