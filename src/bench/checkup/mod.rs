//! The report of `burn-static checkup`: whether a device gives the right hits, and how fast.

#[cfg(feature = "checkpoints")]
mod decoder;
#[cfg(feature = "checkpoints")]
mod model;

use std::{
    env::consts::{ARCH, OS},
    io::{self, Write},
    panic::{AssertUnwindSafe, catch_unwind},
};

use burn::tensor::{DType, Device};

use super::{BenchError, Setting, Trial, difference, measure};
use crate::Backend;

/// Writes each line as soon as it is known, so that a crash leaves those before it. It gives the
/// number of checks that failed.
pub fn checkup(backend: Backend, device: &Device, out: &mut dyn Write) -> io::Result<usize> {
    let cpu = [Backend::Flex, Backend::NdArray].into_iter().find_map(|cpu| cpu.device().ok());
    let mut report = Lines { out, failed: 0 };
    let switches = [("autotune", cfg!(feature = "autotune")), ("fusion", cfg!(feature = "fusion"))];
    let switches =
        switches.map(|(name, is_on)| format!("{name} {}", if is_on { "on" } else { "off" }));
    let profile = if cfg!(debug_assertions) { "debug" } else { "release" };
    let version = env!("CARGO_PKG_VERSION");
    report.line(
        "burn-static",
        format!("{version}, {profile}, {OS} {ARCH}, {}", switches.join(", ")),
    )?;
    report.check("device", || Ok(format!("{backend}{}", describe(device))))?;

    let reference = if cpu.is_some() { "the CPU kernel" } else { "the portable path" };
    report.line("parity", format!("against {reference}"))?;
    for trial in Trial::all() {
        report.check(&format!("  {}", trial.name), || parity(&trial, device, cpu.as_ref()))?;
    }
    report.check("search", || time_search(device))?;
    #[cfg(feature = "checkpoints")]
    model::report(&mut report, device, cpu.as_ref().unwrap_or(device))?;
    let verdict = match report.failed {
        0 => "every check passed".into(),
        failed => format!("{failed} FAILED"),
    };
    report.line("result", verdict)?;
    Ok(report.failed)
}

struct Lines<'a> {
    out: &'a mut dyn Write,
    failed: usize,
}

impl Lines<'_> {
    fn line(&mut self, name: &str, text: String) -> io::Result<()> {
        writeln!(self.out, "{name:<26}{text}")
    }

    /// A driver's fault reaches Burn as a panic, and the other checks may still tell something.
    fn check(
        &mut self,
        name: &str,
        run: impl FnOnce() -> Result<String, BenchError>,
    ) -> io::Result<()> {
        let outcome = catch_unwind(AssertUnwindSafe(run)).unwrap_or_else(|panic| {
            let text = panic.downcast_ref::<String>().map(String::as_str);
            Err(text.or(panic.downcast_ref::<&str>().copied()).unwrap_or("a panic").into())
        });
        self.failed += usize::from(outcome.is_err());
        self.line(name, outcome.unwrap_or_else(|error| format!("FAILED: {error}")))
    }
}

#[cfg_attr(not(feature = "cube"), expect(unused_variables, reason = "there is no GPU then"))]
fn describe(device: &Device) -> String {
    #[cfg(feature = "cube")]
    if let Some(client) = crate::device::gpu_client(device) {
        let (identity, memory) = (&client.properties().identity, &client.properties().memory);
        let (name, fingerprint, mib) =
            (&identity.name, &identity.fingerprint, memory.max_page_size >> 20);
        return format!(": {name} ({fingerprint}), {mib} MiB in a buffer");
    }
    String::new()
}

fn parity(trial: &Trial, device: &Device, cpu: Option<&Device>) -> Result<String, BenchError> {
    if !device.supports_dtype(trial.float) {
        return Ok(format!("skipped: the device has no {}", trial.float.name()));
    }
    let index = trial.index(device)?;
    let reference = cpu.map_or_else(|| Ok(index.clone().portable()), |cpu| trial.index(cpu))?;
    let expected = trial.run(&reference, DType::F32)?;
    let mut kernels = Vec::new();
    for index in [index.clone(), index.portable()] {
        if let Some(difference) = difference(&trial.run(&index, trial.float)?, &expected) {
            return Err(format!("on the {} kernel, {difference}", index.kernel()).into());
        }
        kernels.push(index.kernel().to_string());
    }
    Ok(format!("ok: {}", kernels.join(", ")))
}

fn time_search(device: &Device) -> Result<String, BenchError> {
    let setting @ Setting { items, batch, beam, .. } = Setting::default();
    let report = measure(setting, device)?;
    let (own, portable) = (report.decode_ms, report.tensor_decode_ms);
    Ok(format!(
        "{own:.2} ms, portable {portable:.2} ms ({items} items, batch {batch}, beam {beam})"
    ))
}
