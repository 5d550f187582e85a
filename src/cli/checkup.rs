//! `checkup`.

use std::io;

use burn_static::bench;

use super::device::DeviceArgs;

/// Check a device's hits against the CPU's, time the search and a model, and print a report
#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    device: DeviceArgs,
}

impl Args {
    pub fn run(self) -> anyhow::Result<()> {
        let failed =
            bench::checkup(self.device.backend(), &self.device.device()?, &mut io::stdout())?;
        anyhow::ensure!(
            failed == 0,
            "{failed} checks failed: please report the lines above as a bug"
        );
        Ok(())
    }
}
