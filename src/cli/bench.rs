//! `bench`.

use std::io::{self, Write};

use burn_static::bench::{self, Setting};

use super::{device::DeviceArgs, progress};

/// Time the build and the search on seeded random IDs and logits
#[derive(clap::Args)]
pub struct Args {
    /// Items in the catalogue
    #[arg(long, default_value_t = Setting::default().items)]
    items: usize,
    /// Tokens in an ID
    #[arg(long, default_value_t = Setting::default().length)]
    length: usize,
    /// The number of different tokens
    #[arg(long, default_value_t = Setting::default().vocab)]
    vocab: usize,
    /// Queries in a search
    #[arg(long, default_value_t = Setting::default().batch)]
    batch: usize,
    /// Beams per query
    #[arg(long, default_value_t = Setting::default().beam)]
    beam: usize,
    #[command(flatten)]
    device: DeviceArgs,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

impl Args {
    pub fn run(self) -> anyhow::Result<()> {
        let Self { items, length, vocab, batch, beam, .. } = self;
        let (device, spinner) = (self.device.device()?, progress::spinner("measuring"));
        let report = bench::measure(Setting { items, length, vocab, batch, beam }, &device);
        drop(spinner);

        let mut fields = serde_json::to_value(report.map_err(anyhow::Error::from_boxed)?)?;
        fields["device"] = self.device.backend().to_string().into();
        let mut out = io::stdout().lock();
        if self.json {
            return Ok(writeln!(out, "{fields}")?);
        }
        for (name, value) in fields.as_object().into_iter().flatten() {
            match (value.as_str(), value.as_f64().filter(|_| value.is_f64())) {
                (Some(text), _) => writeln!(out, "{name:<25} {text}")?,
                (_, Some(number)) => writeln!(out, "{name:<25} {number:.3}")?,
                _ => writeln!(out, "{name:<25} {value}")?,
            }
        }
        Ok(())
    }
}
